"""MRtrix images, with `mrconvert` as the oracle."""

import io

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dwigeom import InputError, Scan, datasets, load
from dwigeom.io import load_image, save_image

TYPES = ["float32le", "float64be", "int16be", "uint16le", "uint8", "int32le", "int64le"]


@pytest.fixture
def scan(oblique, tmp_path):
    data = np.random.default_rng(0).integers(1, 200, (3, 4, 5, 8)).astype(np.float32)
    made = Scan(data, oblique().affine, *datasets.gradient_table({1000: 7}))
    made.save(tmp_path / "dwi.nii")
    return made


def assert_same(ours, theirs):
    images = [nib.as_closest_canonical(nib.Nifti1Image(s.data, s.affine)) for s in (ours, theirs)]
    assert_allclose(images[0].dataobj, images[1].dataobj, atol=1e-3)
    assert_allclose(images[0].affine, images[1].affine, atol=1e-4)
    assert_allclose(ours.bvecs, theirs.bvecs, atol=1e-5)
    assert_allclose(ours.bvals, theirs.bvals, rtol=1e-5)


@pytest.mark.parametrize("seed", range(14))
def test_any_strides_and_type_are_read(scan, mrtrix, tmp_path, seed):
    random, path = np.random.default_rng(seed), tmp_path / ("a.mif" + ".gz" * (seed % 2))
    strides = ",".join(map(str, (random.permutation(4) + 1) * random.choice([-1, 1], 4)))
    table = "-fslgrad", tmp_path / "dwi.bvec", tmp_path / "dwi.bval"
    options = "-strides", strides, "-datatype", TYPES[seed % 7]
    mrtrix("mrconvert", tmp_path / "dwi.nii", path, *table, *options)
    assert_same(load(path), scan)
    # FSL files that are given with it mean what they mean to MRtrix.
    mrtrix("mrinfo", path, "-export_grad_fsl", tmp_path / "v", tmp_path / "b")
    assert_same(load(path, tmp_path / "b", tmp_path / "v"), scan)


def test_scaled_integers_and_bits(scan, mrtrix, tmp_path):
    mrtrix(
        "mrconvert",
        tmp_path / "dwi.nii",
        tmp_path / "a.mif",
        "-datatype",
        "int16",
        "-scaling",
        "3,0.5",
    )
    assert_array_equal(load_image(tmp_path / "a.mif")[0], scan.data)
    save_image(tmp_path / "mask.nii", inside := scan.b0 > 100, scan.affine)
    mrtrix(
        "mrconvert",
        tmp_path / "mask.nii",
        tmp_path / "m.mif.gz",
        "-datatype",
        "bit",
        "-strides",
        "-3,1,2",
    )
    assert_array_equal(load(tmp_path / "dwi.nii", mask=tmp_path / "m.mif.gz").mask, inside)


@pytest.mark.parametrize("name", ["a.mif", "a.mif.gz"])
def test_mrtrix_reads_what_we_write(scan, mrtrix, tmp_path, name):
    scan.save(tmp_path / name)
    assert not (tmp_path / "a.bval").exists()
    table = "-export_grad_fsl", tmp_path / "back.bvec", tmp_path / "back.bval"
    mrtrix("mrconvert", tmp_path / name, tmp_path / "back.nii", *table)
    assert_same(load(tmp_path / "back.nii"), scan)
    printed = np.loadtxt(io.StringIO(mrtrix("mrinfo", tmp_path / name, "-dwgrad")))
    assert_allclose(printed, np.c_[scan.bvecs, scan.bvals], atol=1e-6)


def test_its_own_table_must_not_be_at_odds_with_one_beside_it(scan, tmp_path):
    Scan(scan.data, scan.affine, 2 * scan.bvals, scan.bvecs).save(tmp_path / "dwi.mif")
    with pytest.raises(InputError, match=r"dwi\.bvec differ in their b-values"):
        load(tmp_path / "dwi.mif")
    save_image(tmp_path / "dwi.mif", scan.data, scan.affine)
    assert_same(load(tmp_path / "dwi.mif"), scan)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"mrtrix image", b"mrtrix tracks", "does not start as"),
        (b"END", b"end", "has no END"),
        (b"dim: 3,4,5", b"dim: 3000,4000,5000", "beyond the limit"),
        (b"5,8\n", b"5,20000\n", "10,000 volumes"),
        (b"dim: 3", b"dim: 9", "too small for"),
        (b"+1,+2", b"+1,+1", "`layout` in its header cannot be"),
        (b"Float32LE", b"CFloat32LE", "`datatype`"),
        (b"file: .", b"file: other.dat", "`file`"),
        (b"vox:", b"box:", "damaged.*'vox'"),
        (b"dw_scheme: 0.0,0.0,0.0,0.0\n", b"#" * 26 + b"\n", "8 volumes, but .* 7 entries"),
    ],
)
def test_a_wrong_header_is_named(scan, tmp_path, old, new, message):
    scan.save(path := tmp_path / "a.mif")
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=rf"a\.mif: .*{message}"):
        load(path)


def test_no_transform_is_refused(scan, tmp_path):
    scan.save(path := tmp_path / "a.mif")
    path.write_bytes(path.read_bytes().replace(b"transform", b"something"))
    with pytest.raises(InputError, match="left cannot be told from right"):
        load(path)
