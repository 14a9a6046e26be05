from dataclasses import replace

import numpy as np
import pytest

from dwigeom import InputError, load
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
