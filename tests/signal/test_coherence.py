from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from dwigeom import InputError, InputWarning, load, register
from dwigeom.io.coherence import lacks_fibres, with_sound_table
from dwigeom.io.gradients import fsl_axes
from dwigeom.signal import check_gradients

FAULTS = {
    "x is flipped": np.diag([-1, 1, 1]),
    "y is flipped": np.diag([1, -1, 1]),
    "z is flipped": np.diag([1, 1, -1]),
    "x and y are swapped": np.eye(3)[[1, 0, 2]],
    "x and z are swapped": np.eye(3)[[2, 1, 0]],
    "y and z are swapped": np.eye(3)[[0, 2, 1]],
}
WHOLE = [
    *("philips-32dir", "philips-16dir", "prisma-ortho", "prisma-2axis", "sag-ap", "sag-ap-slices"),
    *("xa30-ap", "xa30-pa", "canon61-ortho", "canon61-headturn"),
]


def spoil(scan, matrix):
    axes = fsl_axes(scan.affine)
    return replace(scan, bvecs=scan.bvecs @ (axes @ matrix @ np.linalg.inv(axes)).T)


@pytest.mark.parametrize(("number", "name"), list(enumerate(WHOLE)))
def test_real_scans_pass_and_a_fault_in_them_is_named(real_scans, number, name):
    scan = load(real_scans / name / "dwi.nii.gz", mask=real_scans / name / "mask.nii.gz")
    fault, matrix = list(FAULTS.items())[number % 6]
    assert check_gradients(scan).fault is None
    assert check_gradients(spoil(scan, matrix)).fault == fault


def test_the_remedy_mends_the_table(brain):
    broken = spoil(brain.scan, np.diag([1, -1, 1])[[2, 0, 1]])
    check = check_gradients(broken)
    assert (check.fault, check.remedy) == ("x, y and z are cycled, and z is flipped", "y, -z, x")
    assert np.allclose(broken.bvecs @ check.matrix.T, brain.scan.bvecs)


def test_a_thin_slab_is_refused(brain):
    scan = replace(brain.scan, data=brain.scan.data[:, :, 15:18], mask=brain.scan.mask[:, :, 15:18])
    with pytest.raises(InputError, match="too thin"):
        check_gradients(scan)


def test_a_scan_with_no_contrast_is_refused_and_not_passed(brain):
    same = np.broadcast_to(brain.scan.data[..., :1], brain.scan.data.shape)
    with pytest.raises(InputError, match="no anisotropy"):
        check_gradients(replace(brain.scan, data=same.copy()))


@pytest.mark.parametrize(("number", "name"), list(enumerate(WHOLE)))
def test_load_leaves_a_real_table_mends_a_fault_and_refuses_a_shuffle(
    real_scans, tmp_path, number, name, recwarn
):
    scan = load(real_scans / name / "dwi.nii.gz")
    assert not any("table" in said for said in scan.warnings) and not lacks_fibres(scan)
    scan, (fault, matrix) = replace(scan, checked=False), list(FAULTS.items())[(number + 3) % 6]
    spoil(scan, matrix).save(tmp_path / "a.nii")
    mended = load(tmp_path / "a.nii")
    assert fault in mended.warnings[-1] and np.allclose(mended.bvecs, scan.bvecs, atol=1e-4)
    assert not np.allclose(load(tmp_path / "a.nii", trust_gradients=True).bvecs, scan.bvecs)
    bvecs, weighted = scan.bvecs.copy(), scan.bvals > 0
    bvecs[weighted] = np.random.default_rng(number).permutation(bvecs[weighted])
    with pytest.raises(InputError, match="does not fit its volumes"):
        with_sound_table(replace(scan, bvecs=bvecs))


def test_world_directions_in_the_bvec_of_a_tilted_scan_are_mended(real_scans):
    scan = load(real_scans / "prisma-2axis" / "dwi.nii.gz")
    wrong = replace(scan, bvecs=scan.bvecs @ fsl_axes(scan.affine).T, checked=False)
    with pytest.warns(InputWarning, match="in world axes"):
        assert np.allclose(with_sound_table(wrong).bvecs, scan.bvecs, atol=1e-4)


def test_a_scan_made_in_code_is_checked_when_it_is_used(brain):
    with pytest.warns(InputWarning, match="y is flipped"):
        result = register(spoil(brain.scan, FAULTS["y is flipped"]), brain.scan, transform="rigid")
    assert np.allclose(result.moving.bvecs, brain.scan.bvecs)


def test_a_wrong_table_that_escapes_the_check_fails_its_registration(real_scans):
    moving, fixed = (load(real_scans / n / "dwi.nii.gz") for n in ("prisma-2axis", "xa30-ap"))
    with pytest.raises(InputError, match="fibres still disagree"):
        register(replace(moving, bvecs=moving.bvecs * [1, -1, 1]), fixed, fast=True)


def test_a_noisy_brain_has_fibres_and_smooth_noise_has_none(real_scans):
    scan, random = load(real_scans / "xa30-ap" / "dwi.nii.gz"), np.random.default_rng(0)
    noise = np.percentile(scan.data[..., 1:], 95) / 3 * random.normal(size=(2, *scan.data.shape))
    assert not lacks_fibres(replace(scan, data=np.hypot(scan.data + noise[0], noise[1])))
    assert lacks_fibres(replace(scan, data=gaussian_filter(np.hypot(*noise), [0.6, 0.6, 0.6, 0])))
