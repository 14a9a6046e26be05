from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
import torch
from numpy.testing import assert_allclose, assert_array_equal

from dwigeom import InputError
from dwigeom.geometry import Grid, random_rotations, rigid_motion, rotation_matrix
from dwigeom.io import save_deformation, save_image, save_itk_warp
from dwigeom.io.reading import load_labels
from dwigeom.signal import fit_tensors, principal_direction
from dwigeom.warp import Deformation, resample, resample_scan

FIBRE = np.diag([1.7e-3, 3e-4, 3e-4])


@pytest.mark.parametrize(
    ("shape", "rigid"), [((7, 8, 9), False), ((7, 8, 1), False), ((7, 8, 9), True)]
)
def test_the_identity_and_rigid_motions_lose_nothing(oblique, tensor_scan, shape, rigid):
    scan = tensor_scan(oblique(shape, -1), FIBRE, [(1000, 30), (2000, 12), (3000, 3)])
    noise = torch.randn(scan.data.shape).numpy()
    scan = replace(scan, data=scan.data + 9 * noise, mask=noise[..., 0] > 0)
    motion = rigid_motion(random_rotations(1, seed=2)[0], torch.ones(3)) if rigid else torch.eye(4)
    moved = scan.moved(motion)
    pull = Deformation.from_matrix(motion.inverse(), Grid(shape, moved.affine))
    result = resample_scan(scan, pull)
    assert_allclose(result.data, moved.data, atol=1e-3)
    assert_allclose(result.bvecs, moved.bvecs, atol=1e-5)
    assert_array_equal(result.mask, scan.mask)


@pytest.mark.parametrize(("count", "limit"), [(12, 2.5), (30, 1)])
def test_fibres_turn_with_a_swirl(oblique, tensor_scan, count, limit):
    def swirl(p):
        angle = 0.5 + 0.7 * (-p.square().sum(-1, True) / 300).exp()
        return (rotation_matrix(angle * torch.tensor([0, 0.6, 0.8])) @ p[..., None])[..., 0]

    scan = tensor_scan(Grid.centred((9, 9, 9), 9.0), FIBRE, [(1000, count)])
    grid = oblique((21, 17, 13), -1)
    points, inner = grid.points(), (slice(1, -1),) * 3
    u, _, vh = torch.linalg.svd(torch.vmap(torch.func.jacrev(swirl))(points.flatten(0, 2)))
    expected = (u @ vh)[:, 0].reshape_as(points)  # Rᵀx, since the fibres lay along x
    errors = {}
    for reorient in (True, False):
        result = resample_scan(scan, Deformation(swirl(points), grid), reorient=reorient)
        sine = torch.linalg.cross(principal_direction(fit_tensors(result)), expected).norm(dim=-1)
        errors[reorient] = sine[inner].asin().rad2deg()
    assert errors[True].max() < limit and errors[False].min() > 15


def test_a_direction_at_b0_does_no_harm(oblique, tensor_scan):
    scan = tensor_scan(grid := oblique(), FIBRE)
    scan.bvecs[0] = 1, 0, 0
    result = resample_scan(scan, Deformation(grid.points(), grid))
    assert_allclose(result.data, scan.data, atol=1e-3)


def test_unmapped_voxels_are_zero_and_spoil_no_neighbour(oblique, tensor_scan):
    grid = oblique()
    scan, positions = tensor_scan(grid, FIBRE), grid.points()
    positions[3, 3, 3] = torch.nan
    result = resample_scan(scan, Deformation(positions, grid))
    assert_allclose(result.data, scan.data * positions[..., :1].isfinite().numpy(), atol=1e-3)
    for wrong, message in [(positions + 99, "wholly outside"), (0 * positions, "collapses")]:
        with pytest.raises(InputError, match=message):
            resample_scan(scan, Deformation(wrong, grid))


@pytest.mark.parametrize("program", ["mrtrix", "itk"])
@pytest.mark.parametrize("labels", [False, True])
@pytest.mark.parametrize("hands", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_other_programs_reproduce_it(request, oblique, tmp_path, program, labels, hands):
    moving, fixed = oblique(hand=hands[0]), oblique((9, 7, 6), hands[1], seed=1)
    image = torch.randint(1, 99, moving.shape, dtype=torch.int16 if labels else torch.float32)
    positions = fixed.points() + torch.randn(*fixed.shape, 3)
    source, warp, out = (tmp_path / f"{name}.nii.gz" for name in ("source", "warp", "out"))
    save_image(source, image.numpy(), moving.affine)
    if program == "mrtrix":
        save_deformation(warp, positions.numpy(), fixed.affine)
        options = "-warp", warp, "-interp", "nearest" if labels else "linear"
        request.getfixturevalue("mrtrix")("mrtransform", source, out, *options)
    else:
        save_itk_warp(warp, positions.numpy(), fixed.affine)
        field = sitk.ReadImage(warp, sitk.sitkVectorFloat64)
        transform = sitk.DisplacementFieldTransform(sitk.Image(field))
        rule = sitk.sitkNearestNeighbor if labels else sitk.sitkLinear
        sitk.WriteImage(sitk.Resample(sitk.ReadImage(source), field, transform, rule), out)
    ours = resample(image, moving, Deformation(positions, fixed), labels=labels)
    assert ours.dtype == image.dtype and 0.3 < (ours > 0).float().mean() < 0.95
    assert_allclose(ours, load_labels(out, fixed.shape, fixed.affine), atol=1e-3)
