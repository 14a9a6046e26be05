from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dwigeom import InputError, InputWarning, datasets, load, register
from dwigeom.geometry import Grid, random_rotations, rigid_motion
from dwigeom.io import Image
from dwigeom.pairwise.checks import doubts
from dwigeom.tasks import score_deformation, score_registration
from dwigeom.warp import Deformation, resample_scan


def distance(a, b, mask):
    return (a - b)[torch.tensor(mask)].norm(dim=-1)


def test_each_stage_comes_closer_to_the_true_warp(brain, twin, registered):
    results = [register(twin.scan, brain.scan, transform=t) for t in ("rigid", "affine")]
    rigid, affine, flow = (
        score_registration(twin, brain, result.deformation) for result in (*results, registered)
    )
    assert flow["error_mm"] < 0.6 * affine["error_mm"] < 0.6 * rigid["error_mm"]
    assert flow["dice"] > affine["dice"] + 0.03
    assert flow["folded"] == 0
    assert np.linalg.svd(results[0].matrix[:3, :3])[1] == pytest.approx(1, abs=1e-5)
    assert affine["sdlogj"] < 1e-4


def test_a_stiffer_warp_is_smoother(brain, twin, registered):
    stiff = register(twin.scan, brain.scan, stiffness=10)
    assert stiff.metrics["after"]["sdlogj"] < 0.6 * registered.metrics["after"]["sdlogj"]


@pytest.mark.parametrize("seed", range(5))
def test_any_head_pose_is_found(brain, twin, seed):
    expected = register(twin.scan, brain.scan, transform="rigid").matrix
    rotation = random_rotations(1, seed=seed, dtype=torch.float64)[0]
    motion = rigid_motion(rotation, rotation[0] * 200).numpy()
    found = (
        np.linalg.inv(motion)
        @ register(twin.scan.moved(motion), brain.scan, transform="rigid").matrix
    )
    assert found[:3, :3] == pytest.approx(expected[:3, :3], abs=0.02)
    assert found[:3, 3] == pytest.approx(expected[:3, 3], abs=1)


def test_a_scan_stays_where_it_is_when_registered_to_itself(brain):
    result = register(brain.scan, brain.scan)
    assert distance(result.deformation.displacement, 0, brain.scan.mask).mean() < 0.2


def test_the_inverse_undoes_the_deformation(brain, registered):
    there_and_back = registered.inverse.compose(registered.deformation)
    assert distance(there_and_back.displacement, 0, brain.scan.mask).mean() < 0.3  # of 5 mm voxels
    assert distance(registered.deformation.displacement, 0, brain.scan.mask).mean() > 3


def test_the_warped_scan_has_the_fibres_of_the_fixed_one(brain, twin):
    quarter_turn = rigid_motion(torch.tensor([[0, -1.0, 0], [1, 0, 0], [0, 0, 1]]))
    result = register(twin.scan.moved(quarter_turn), brain.scan)
    identity = Deformation.from_matrix(torch.eye(4), result.deformation.grid)
    unturned = resample_scan(result.moving, result.deformation, reorient=False)
    assert score_deformation(result.warped, brain.scan, identity)["angle"] < 12
    assert score_deformation(unturned, brain.scan, identity)["angle"] > 30


def test_other_shells_and_voxels_and_no_masks():
    def subject(shells, size):
        bvals, bvecs = datasets.gradient_table(shells)
        return datasets.simulate(3, bvals=bvals, bvecs=bvecs, voxel_size=size)

    fixed = subject({1000: 12, 2000: 20}, 5.0).scan
    moving = subject({700: 15, 2000: 12, 3000: 10}, (4.0, 4.0, 6.0)).scan
    motion = rigid_motion(random_rotations(1, seed=9)[0], torch.tensor([5.0, -20, 10]))
    result = register(replace(moving.moved(motion), mask=None), replace(fixed, mask=None))
    truth = Deformation.from_matrix(motion, result.deformation.grid)
    assert distance(result.deformation.positions, truth.positions, fixed.mask).mean() < 1.2
    first, second, _ = result.metrics["notes"]
    assert "b = 700 (moving) and b = 1000 (fixed)" in first and "one exponential" in first
    assert "b = 3000 of the moving scan had no partner" in second


def test_a_slab_is_not_stretched_over_the_whole_brain(brain):
    scan = brain.scan
    low = scan.data.shape[2] // 2
    affine = scan.affine.copy()
    affine[:, 3] = affine @ [0, 0, low, 1]
    slab = replace(
        scan,
        data=scan.data[:, :, low : low + 8],
        mask=scan.mask[:, :, low : low + 8],
        affine=affine,
    )
    for moving, fixed in ((slab, scan), (scan, slab)):
        result = register(moving, fixed, transform="affine")
        assert result.matrix[:3, :3] == pytest.approx(np.eye(3), abs=0.06)


def test_a_default_device_or_dtype_elsewhere_does_not_leak_in(brain, twin, registered):
    # With no GPU at hand, any tensor made without naming its device lands on `meta` and fails.
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.no_grad():
            result = register(twin.scan, brain.scan, device="cpu")
            assert result.metrics["after"] == pytest.approx(registered.metrics["after"], rel=0.01)
            assert result.warped.data.shape == registered.warped.data.shape
            assert result.inverse.positions.isfinite().all()
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_agrees_with_the_cpu(brain, twin, tmp_path):
    cpu, cuda = (register(twin.scan, brain.scan, device=device) for device in ("cpu", "cuda"))
    assert_close(cuda.deformation.positions.cpu(), cpu.deformation.positions, atol=1, rtol=0)
    cuda.save(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "elastic"}, "one of rigid"),
        ({"stiffness": 0}, "positive"),
        ({"stiffness": float("nan")}, "positive"),
        ({"device": "gpu"}, "not a device"),
        ({"device": "cuda:99"}, "does not find"),
    ],
)
def test_bad_options_are_named(brain, options, message):
    with pytest.raises(InputError, match=message):
        register(brain.scan, brain.scan, **options)


def test_unusable_scans_are_named(brain):
    scan = replace(brain.scan, name="odd")
    spread = np.concatenate([[0], 200 * np.arange(1, len(scan.bvals))])
    speck = np.zeros_like(scan.mask)
    speck[15, 15, 15] = True
    with pytest.raises(InputError, match=r"odd: .*shells"):
        register(replace(scan, bvals=spread), brain.scan)
    with pytest.raises(InputError, match="odd: has no signal"):
        register(brain.scan, replace(scan, data=0 * scan.data))
    with pytest.raises(InputError, match=r"odd: .*too small"):
        register(brain.scan, replace(scan, mask=speck))


def test_a_scan_in_the_wrong_units_is_refused(brain):
    with pytest.raises(InputError, match="200 litres"):
        register(replace(brain.scan, affine=brain.scan.affine * [1e3, 1e3, 1e3, 1]), brain.scan)


def test_noise_is_refused_unless_it_is_asked_for(brain):
    noise = np.random.default_rng(0).uniform(1, 2, brain.scan.data.shape).astype(np.float32)
    noise[..., 0] = 4
    noise = replace(brain.scan, data=noise, name="junk")
    for pair in ((noise, brain.scan), (brain.scan, noise), (noise, noise)):
        with pytest.raises(InputError, match=r"junk: .*no brain"):
            register(*pair)
    with pytest.raises(InputError, match="registration failed"):
        register(Image(noise.data[..., 1], noise.affine), brain.scan, transform="rigid")
    with pytest.warns(InputWarning, match="no brain|registration failed"):
        result = register(noise, brain.scan, allow_doubtful=True, fast=True)
    assert "hardly alike" in result.metrics["warnings"][-1]


def test_each_sign_of_failure_is_named(registered):
    good, (flow, inverse) = registered._alignment, registered._alignment.flows
    folded = Deformation(flow.positions + 20 * (flow.positions / 8).sin(), flow.grid)
    for change, message in [
        ({"matrix": rigid_motion(torch.eye(3), torch.tensor([90.0, 0, 0]))}, "little overlap"),
        ({"matrix": torch.diag(torch.tensor([0.7, 0.7, 0.7, 1]))}, "factor of 2.9"),
        ({"flows": (folded, inverse)}, "the warp folds"),
        ({"losses": {"flow": [-1.0, -1.0]}}, "the loss did not fall"),
    ]:
        (found,) = doubts(registered.moving, registered.fixed, replace(good, **change))
        assert message in found
    assert not registered.metrics["warnings"]


def test_a_real_head_turn(real_scans):
    moving, fixed = (
        real_scans / f"canon61-{pose}" / "dwi.nii.gz" for pose in ("headturn", "ortho")
    )
    metrics = register(moving, fixed).metrics
    assert metrics["after"]["angle"] < 6.5 < 12 < metrics["before"]["angle"]
    assert metrics["after"]["folded"] == 0


def test_two_real_slices_with_two_shells(real_scans):
    scan = load(real_scans / "mdt-2shell" / "dwi.nii.gz")
    motion = rigid_motion(torch.eye(3), torch.tensor([3.0, -2, 0]))
    result = register(scan.moved(motion), scan)
    truth = Deformation.from_matrix(motion, Grid(scan.data.shape, scan.affine))
    assert distance(result.deformation.positions, truth.positions, result.fixed.mask).mean() < 1


def test_a_rats_brain_is_registered_as_an_adults(registered, brain, twin):
    shrink = np.diag([0.15, 0.15, 0.15, 1])
    scans = [replace(x.scan, affine=shrink @ x.scan.affine, mask=None) for x in (twin, brain)]
    small = register(*scans)
    for way, mask in (("deformation", brain.scan.mask), ("inverse", twin.scan.mask)):
        gap = getattr(small, way).positions / 0.15 - getattr(registered, way).positions
        assert gap.norm(dim=-1)[mask].mean() < 1
    assert small.metrics["verdict"] == "good" and "are small" in small.metrics["notes"][-1]


@pytest.mark.parametrize("role", ["moving", "fixed"])
def test_a_marked_lesion_pulls_on_nothing(brain, role):
    scan, points = brain.scan, Grid(brain.scan.data.shape, brain.scan.affine).points()
    hole = ((points - torch.tensor([25, 10, 10])).norm(dim=-1) < 22).numpy()
    # A mass that is darker than tissue at b = 0, and keeps its signal: no pool of fluid.
    mass = np.median(scan.b0[scan.mask]) * np.exp(-1e-4 * scan.bvals).astype("f4")
    scans = {"moving": scan, "fixed": scan}
    scans[role] = replace(scan, data=np.where(hole[..., None], mass, scan.data))
    unaided, aided = (
        register(**scans, **{f"{role}_lesion": lesion}).deformation.displacement.norm(dim=-1)[hole]
        for lesion in (None, hole)
    )
    assert aided.mean() < 0.3 and unaided.mean() > 3 * aided.mean()
    with pytest.raises(InputError, match="marked by 1"):
        register(**scans, **{f"{role}_lesion": np.ones_like(hole)})
    with pytest.raises(InputError, match="has shape"):
        register(**scans, **{f"{role}_lesion": hole[1:]})
