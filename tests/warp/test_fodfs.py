import nibabel as nib
import numpy as np
import pytest
import torch
from torch.nn.functional import normalize
from torch.testing import assert_close

from dwigeom.geometry import Grid, harmonics, hemisphere, random_rotations, rotate_harmonics
from dwigeom.warp import Deformation, fodfs, reorient_fodfs, resample

PROBES = hemisphere(20_000)
SHEAR = torch.tensor([[1.1, 0.5, 0], [0, 0.9, -0.3], [0.1, 0, 1]])


def single_fibres(directions, order):
    return fodfs.taper(order).float() * harmonics(directions, order)


def peaks(coefficients, order):
    return PROBES[(coefficients @ harmonics(PROBES, order).T).argmax(-1)]


def degrees(a, b):
    return (a * normalize(b, dim=-1)).sum(-1).abs().clamp_max(1).acos().rad2deg()


@pytest.mark.parametrize("order", [2, 4, 8])
def test_a_rotation_is_exact_and_any_warp_keeps_the_integral(order):
    coefficients = torch.randn(6, (order + 1) * (order + 2) // 2, dtype=torch.float64)
    rotations = random_rotations(6, dtype=torch.float64)
    wanted = rotate_harmonics(coefficients, rotations.mT)
    assert_close(reorient_fodfs(coefficients, 1.7 * rotations), wanted)
    warped = reorient_fodfs(coefficients, torch.randn(6, 3, 3, dtype=torch.float64))
    assert_close(warped[:, 0], coefficients[:, 0])
    assert (warped - coefficients).abs().max() > 0.1


def test_a_fibre_follows_the_inverse_jacobian():
    fibres = hemisphere(20)
    found = peaks(reorient_fodfs(single_fibres(fibres, 8), SHEAR), 8)
    assert degrees(found, fibres @ SHEAR.inverse().T).max() < 4
    assert degrees(found, fibres @ SHEAR.T).max() > 20


@pytest.mark.parametrize("order", [4, 8])
@pytest.mark.parametrize("kind", ["rotation", "shear"])
def test_mrtransform_agrees(mrtrix, tmp_path, order, kind):
    grid, target = Grid.centred((12, 12, 12), 2.0), Grid.centred((4, 4, 4), 2.0)
    cells = single_fibres(normalize(torch.randn(4, 4, 4, 3), dim=-1), order)
    image = cells.repeat_interleave(3, 0).repeat_interleave(3, 1).repeat_interleave(3, 2)
    linear = SHEAR if kind == "shear" else random_rotations(1)[0]
    deformation = Deformation(target.points() @ linear.T, target)
    given, field, out = (tmp_path / f"{name}.nii" for name in ("given", "field", "out"))
    nib.save(nib.Nifti1Image(image.numpy(), grid.affine), given)
    deformation.save(field)
    options = ("-warp", field, "-interp", "linear", "-reorient_fod", "yes")
    mrtrix("mrtransform", given, out, *options)
    theirs = torch.tensor(nib.load(out).get_fdata(dtype=np.float32))
    resampled = resample(image, grid, deformation)
    ours = reorient_fodfs(resampled, deformation.jacobian())
    assert degrees(peaks(ours, order), peaks(theirs, order)).max() < 2
    assert_close(ours[..., 0], theirs[..., 0], atol=1e-3, rtol=0)
    assert degrees(peaks(resampled, order), peaks(theirs, order)).median() > 10


@pytest.mark.parametrize("chunk", [2**23, 1])
def test_gradients_reach_the_warp_through_its_jacobian(chunk, monkeypatch):
    monkeypatch.setattr(fodfs, "_CHUNK", chunk)
    grid = Grid.centred((2, 2, 2), 2.0)
    positions = grid.points(dtype=torch.float64) + 0.3 * torch.randn(2, 2, 2, 3)
    assert torch.autograd.gradcheck(
        lambda f, p: reorient_fodfs(f, Deformation(p, grid).jacobian()),
        (torch.randn(15, dtype=torch.float64, requires_grad=True), positions.requires_grad_()),
        fast_mode=True,
    )


def test_a_collapsed_voxel_stays_finite():
    jacobians = torch.stack([torch.zeros(3, 3), torch.eye(3) * torch.tensor([1, 1, 0])])
    turned = reorient_fodfs(torch.ones(15), jacobians.requires_grad_())
    turned.sum().backward()
    assert turned.isfinite().all() and jacobians.grad.isfinite().all()
