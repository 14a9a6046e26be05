"""Registration with a 3-D image on one side, or on both."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from dwigeom import InputError, datasets, load, register
from dwigeom.cli import main
from dwigeom.geometry import Grid, random_rotations, rigid_motion, transform_points
from dwigeom.io import Image, load_image, save_image
from dwigeom.pairwise.features import unexplained
from dwigeom.tasks import score_registration

pytestmark = pytest.mark.slow
T1, T2 = [0, 0.15, 0.75, 1, 0.55], [0, 1, 0.4, 0.3, 0.5]  # outside, CSF, nuclei, white and grey


@pytest.fixture(scope="module")
def tissue():
    """The tissues of `brain`, on finer voxels."""
    subject = datasets.simulate(voxel_size=2.5)
    return np.pad(subject.tissue, 6), subject.scan.affine @ rigid_motion(
        torch.eye(3), -6 * torch.ones(3)
    ).numpy()


def drawn(tissue, contrast, skull=False):
    labels, affine = tissue
    values = np.take(contrast, labels)
    if skull:
        depth = ndimage.distance_transform_edt(labels == 0, 2.5)
        values += 0.1 * (depth > 0) * (depth < 14) + 1.2 * (depth > 7) * (depth < 14)
    noise = np.random.default_rng(0).normal(0, 0.02, values.shape)
    return Image(300 * abs(values + noise), affine)


def error(found, truth, scan):
    points = Grid(scan.data.shape, scan.affine).points(dtype=torch.float64)[scan.mask]
    gap = transform_points(torch.tensor(found), points) - transform_points(
        torch.tensor(truth), points
    )
    return gap.norm(dim=-1).mean()


def test_the_loss_is_that_of_a_least_squares_fit():
    maps, image, weights = torch.randn(200, 4), torch.randn(200, 1), torch.rand(200)
    image += maps[:, :1] + 3
    root = weights.sqrt()[:, None]
    design = torch.cat([maps, torch.ones(200, 1)], 1)
    fit = design @ torch.linalg.lstsq(root * design, root * image).solution
    cov = torch.cov(torch.cat([fit, image], 1).T, aweights=weights)
    expected = 2 * (1.06 - cov[0, 1] / cov.diag().prod().sqrt()).log()
    found = unexplained(maps, torch.cat([image, torch.ones(200, 1)], 1), weights)
    assert float(found) == pytest.approx(float(expected), abs=1e-3)


@pytest.mark.parametrize(("seed", "contrast", "skull"), [(1, T1, True), (2, T2, False)])
def test_a_scan_in_any_pose_lands_on_its_own_image(brain, tissue, seed, contrast, skull):
    rotation = random_rotations(1, seed=seed, dtype=torch.float64)[0]
    motion = rigid_motion(rotation, 80 * rotation[0]).numpy()
    result = register(brain.scan.moved(motion), drawn(tissue, contrast, skull), transform="rigid")
    assert error(result.matrix, motion, brain.scan) < 1
    assert result.metrics["verdict"] == "good" and result.metrics["after"]["angle"] is None
    assert result.warped.data.shape == (*tissue[0].shape, len(brain.scan.bvals))
    assert result.warped.bvecs == pytest.approx(brain.scan.bvecs, abs=0.03)


def test_a_warp_to_an_image_is_the_inverse_of_the_one_from_it(brain, twin, tissue):
    image = drawn(tissue, T1)
    there, back = register(twin.scan, image), register(image, twin.scan)
    assert (there.inverse.positions - back.deformation.positions).abs().max() < 0.01
    affine = register(twin.scan, image, transform="affine")
    grid = Grid(brain.scan.data.shape, brain.scan.affine)
    bent, straight = (
        score_registration(twin, brain, type(x)(x(grid.points()), grid))["error_mm"]
        for x in (there.deformation, affine.deformation)
    )
    assert bent < 0.85 * straight


def test_two_images_align_and_noise_does_not(tissue, brain):
    motion = rigid_motion(random_rotations(1, seed=3)[0]).double().numpy()
    t1, t2 = drawn(tissue, T1, skull=True), drawn(tissue, T2)
    result = register(replace(t2, affine=motion @ t2.affine), t1, transform="rigid")
    assert error(result.matrix, motion, brain.scan) < 1
    noise = np.random.default_rng(0).uniform(size=t1.data.shape)
    with pytest.raises(InputError, match="registration failed"):
        register(brain.scan, replace(t1, data=noise), transform="rigid")
    with pytest.raises(InputError, match="flat: has no contrast"):
        register(brain.scan, Image(0 * noise + 7, t1.affine, name="flat"))


def test_a_scan_that_would_grow_keeps_its_voxel_size(brain, tissue, monkeypatch):
    monkeypatch.setattr("dwigeom.tasks.registration._LARGE", 0.01)
    result = register(brain.scan, drawn(tissue, T1), transform="rigid")
    assert result.warped.voxel_size == pytest.approx(5)
    assert result.deformation.grid.shape == tissue[0].shape
    assert "GB, so it keeps voxels of 5 mm" in result.metrics["notes"][-1]


def test_the_command_leaves_no_table_beside_a_warped_image(brain, tissue, tmp_path):
    t1, scan, out = tmp_path / "t1.nii", tmp_path / "dwi.nii", tmp_path / "out"
    save_image(t1, drawn(tissue, T1).data[..., None], tissue[1])
    brain.scan.save(scan)
    flags = ["-o", str(out), "--transform", "rigid", "--force", "-q"]
    assert main(["register", str(scan), str(t1), *flags]) == 0
    assert load(out / "warped.nii.gz").data.shape[:3] == tissue[0].shape
    assert main(["register", str(t1), str(scan), *flags]) == 0
    warped = load_image(out / "warped.nii.gz")[0]
    assert np.corrcoef(warped.ravel(), np.take(T1, brain.tissue).ravel())[0, 1] > 0.9
    assert not list(out.glob("warped.bv*"))
    assert "a 3-D image" in (out / "report.html").read_text()


def test_shading_does_not_move_an_alignment(tissue, brain):
    image = drawn(tissue, T1)
    ramp = np.linspace(1.6, 0.4, image.data.shape[1])[:, None]
    even, shaded = (
        register(x, brain.scan, transform="affine").matrix
        for x in (image, replace(image, data=image.data * ramp))
    )
    assert error(shaded, even, brain.scan) < 0.3
