"""Rival tables, NRRD's corners, and the transforms of other programs."""

import gzip
import shutil
import subprocess
import zlib
from concurrent.futures import ThreadPoolExecutor

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from dwigeom import InputError, InputWarning, Scan, datasets, load
from dwigeom.cli import main
from dwigeom.geometry import Grid
from dwigeom.io import load_image, save_image, save_itk_warp
from dwigeom.io.transforms import read_field

TURN = Rotation.from_rotvec([0.1, 0, 0.05]).as_matrix()


@pytest.fixture
def scan():
    """Stored LPS, as QSIPrep leaves it."""
    data = np.random.default_rng(0).uniform(1, 2, (3, 4, 5, 9)).astype("f4")
    return Scan(data, np.diag([-2, -2, 2, 1]), *datasets.gradient_table({1000: 8}))


def test_the_table_in_world_axes_wins_a_disagreement(scan, tmp_path):
    scan.save(tmp_path / "a.nii")
    np.savetxt(tmp_path / "a.b", np.c_[-scan.bvecs, scan.bvals], "%.4f")
    assert not load(tmp_path / "a.nii").warnings
    np.savetxt(tmp_path / "a.bvec", (scan.bvecs * [-1, -1, 1]).T)  # without FSL's flip
    with pytest.warns(InputWarning, match=r"table in a.b, and not that in a.bvec; their direc"):
        assert np.allclose(load(tmp_path / "a.nii").bvecs, -scan.bvecs, atol=1e-3)
    with pytest.warns(InputWarning, match="table in a.bvec, and not that in a.b;"):
        load(tmp_path / "a.nii", bvals=tmp_path / "a.bval")
    assert not load(tmp_path / "a.nii", bvecs=tmp_path / "a.bvec").warnings
    np.savetxt(tmp_path / "a.b", np.ones((5, 4)))
    with pytest.warns(InputWarning, match="table in a.bvec, since another does not fit: .* 5 entr"):
        load(tmp_path / "a.nii")


@pytest.mark.parametrize("name", ["eddy", "eddy.nii.gz"])
def test_the_folder_of_eddy(scan, tmp_path, name):
    scan.save(tmp_path / "eddy.nii.gz")
    for table in ("bval", "bvec"):
        (tmp_path / f"eddy.{table}").rename(tmp_path / f"{table}s")
    shutil.copy(tmp_path / "eddy.nii.gz", raw := tmp_path / "eddy.eddy_outlier_free_data.nii.gz")
    np.savetxt(tmp_path / f"{name}.eddy_rotated_bvecs", (scan.bvecs @ TURN * [1, -1, 1]).T)
    with pytest.warns(InputWarning, match="eddy_rotated_bvecs, and not that in bvecs"):
        assert np.allclose(load(tmp_path / "eddy.nii.gz").bvecs, scan.bvecs @ TURN)
    assert np.allclose(load(raw).bvecs, scan.bvecs)


def test_the_folder_of_dcm2niix(scan, tmp_path):
    scan.save(tmp_path / "DTI_5.nii")
    save_image(tmp_path / "DTI_5_ADC.nii", scan.data[..., [*range(9), 1]], scan.affine)
    (tmp_path / "DTI_5.json").write_text("{}")
    assert not load(tmp_path / "DTI_5.nii").warnings
    with pytest.raises(InputError, match="has no gradient table"):
        load(tmp_path / "DTI_5_ADC.nii")


def test_an_image_that_threads_compressed_is_one_stream_of_gzip(tmp_path):
    values = np.random.default_rng(0).random((64, 64, 200))  # several blocks
    with ThreadPoolExecutor() as pool:
        pool.submit(save_image, tmp_path / "a.nii.gz", values, np.eye(4)).result()
    save_image(tmp_path / "a.nii", values, np.eye(4))
    first_stream = zlib.decompress((tmp_path / "a.nii.gz").read_bytes(), wbits=31)
    assert first_stream == (tmp_path / "a.nii").read_bytes()


@pytest.mark.parametrize(("unit", "scale"), [("micron", 1e3), ("meter", 1e-3), ("meter", 1)])
def test_lengths_in_other_units_become_mm_unless_that_is_absurd(scan, tmp_path, unit, scale):
    image = nib.Nifti1Image(scan.data, np.diag([scale, scale, scale, 1]) @ scan.affine)
    image.header.set_xyzt_units(unit, "sec")
    nib.save(image, tmp_path / "a.nii")
    assert np.allclose(load_image(tmp_path / "a.nii")[1], scan.affine, atol=1e-4)


@pytest.fixture
def detached(scan, tmp_path):
    """Write a header by hand. Its b = 0 volume is repeated, and its volumes end a NIfTI file."""
    scan = scan.only(np.r_[0, :9])
    (tmp_path / "in").mkdir()
    save_image(tmp_path / "in/a.nii.gz", scan.data, scan.affine)
    text = "NRRD0005\ntype: float\ndimension: 4\nspace: left-posterior-superior\nsizes: 3 4 5 10\n"
    text += "space directions: (2,0,0) (0,2,0) (0,0,2) none\nendian: little\nencoding: gzip\n"
    text += "byte skip: -1\ndata file: a.nii.gz\nDWMRI_b-value:=1000\nDWMRI_NEX_0000:=2\n"
    for n in (0, *range(2, 10)):
        text += "DWMRI_gradient_{:04d}:={} {} {}\n".format(n, *scan.bvecs[n] * [-2, -2, 2])

    def read(old="", new=""):
        (tmp_path / "in/a.nhdr").write_text(text.replace(old, new))
        return load(tmp_path / "in/a.nhdr")

    return scan, read


def test_a_detached_nrrd(detached, tmp_path):
    (scan, read), data = detached, tmp_path / "in/a.nii.gz"
    data.with_suffix("").write_bytes(gzip.decompress(data.read_bytes()))
    raw = "gzip\nbyte skip: -1\ndata file: a.nii.gz", "raw\nbyte skip: -1\ndata file: a.nii"
    for found in (read(), read(*raw)):
        for field in ("data", "affine", "bvals", "bvecs"):
            assert np.allclose(getattr(found, field), getattr(scan, field))
    data.symlink_to(data.rename(tmp_path / "elsewhere"))
    with pytest.warns(InputWarning, match="link out of its folder"):
        read()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("a.nii.gz", "../a.nii.gz", "outside its folder"),
        ("a.nii.gz", "/a.nii.gz", "outside its folder"),
        ("a.nii.gz", "b.raw", "is missing"),
        ("a.nii.gz", "a%d.raw 0 9 1", "several files"),
        ("3 4 5 10", "3000 4000 5000 10", "beyond the limit"),
        ("3 4 5 10", "3 4 5 9", "more gradients"),
        ("gradient_0004", "B-matrix_0004", "no DWMRI_gradient_0004"),
        ("gzip", "ascii", "not plain or gzipped"),
        ("left-posterior-superior", "scanner-xyz", "no anatomical space"),
    ],
)
def test_a_nrrd_that_is_refused(detached, old, new, message):
    with pytest.raises(InputError, match=message):
        detached[1](old, new)


@pytest.mark.parametrize("ending", ["nrrd", "mgz"])
def test_an_image_lies_where_it_did_as_nifti(oblique, tmp_path, ending, request):
    grid, data = oblique(), np.arange(504, dtype="i2").reshape(7, 8, 9)
    save_image(tmp_path / "a.nii", data, grid.affine)
    if ending == "nrrd":
        sitk.WriteImage(sitk.ReadImage(tmp_path / "a.nii"), tmp_path / "a.nrrd", True)
    else:
        request.getfixturevalue("mrtrix")("mrconvert", tmp_path / "a.nii", tmp_path / "a.mgz")
    values, affine = load_image(tmp_path / f"a.{ending}")
    assert np.array_equal(values, data) and np.allclose(affine, grid.affine, atol=1e-4)
    with pytest.raises(InputError, match=r"must end in one of .* \.mif\.gz;"):
        save_image(tmp_path / f"b.{ending}", data, affine)


def test_a_field_of_spm_is_told_from_one_of_itk(oblique, tmp_path):
    grid = oblique()
    positions = grid.points().numpy() @ TURN * 0.9 + [3, -20, 9]
    for name in ("y_T1.nii", "renamed.nii"):
        save_image(tmp_path / name, positions[:, :, :, None], grid.affine, intent="vector")
    assert np.allclose(read_field(tmp_path / "y_T1.nii")[0], positions)
    with pytest.warns(InputWarning, match="read as SPM's"):
        assert np.allclose(read_field(tmp_path / "renamed.nii")[0], positions)
    for other in (positions, 2 * positions, positions * [-1, -1, 1]):
        save_itk_warp(tmp_path / "itk.nii", other, grid.affine)
        assert np.allclose(read_field(tmp_path / "itk.nii")[0], other, atol=1e-4)


def test_an_itk_warp_on_a_sheared_grid(tmp_path):
    grid = Grid((4, 5, 6), np.eye(4) + 0.3 * np.eye(4, k=1))
    save_itk_warp(path := tmp_path / "w.nii", grid.points().numpy() + 2, grid.affine)
    assert np.allclose(read_field(path)[0], grid.points() + 2, atol=1e-5)
    image = nib.load(path, mmap=False)
    image.set_qform(np.eye(4), 1, update_affine=False)
    nib.save(image, tmp_path / "both.nii")
    with pytest.raises(InputError, match="sheared"):
        read_field(tmp_path / "both.nii")


@pytest.fixture
def ants(oblique, tmp_path, monkeypatch):
    """An image, and a warp and an affine file that ITK wrote under the names that ANTs gives."""
    monkeypatch.chdir(tmp_path)
    grid = oblique((20, 22, 24))
    points = grid.points().numpy()
    save_image("a.nii", np.sin(points / 5).sum(-1), grid.affine)
    save_itk_warp("x1Warp.nii.gz", points + np.cos(points[..., ::-1] / 7), grid.affine)
    matrix = sitk.AffineTransform((0.9 * TURN).ravel(), (1, -2, 0.5), (4, 5, -6))
    for name in ("x0GenericAffine.mat", "x.tfm"):
        sitk.WriteTransform(matrix, name)
    return matrix, sitk.DisplacementFieldTransform(
        sitk.ReadImage("x1Warp.nii.gz", sitk.sitkVectorFloat64)
    )


def same_inside(ours, theirs):
    return np.abs(load_image(ours)[0] - load_image(theirs)[0])[5:-5, 5:-5, 5:-5].max() < 1e-3


@pytest.mark.parametrize("word", ["x0GenericAffine.mat", "x.tfm", "[x.tfm,1]"])
@pytest.mark.parametrize("program", ["ITK", "ANTs"])
def test_a_matrix_and_a_warp_make_a_chain(ants, word, program, capsys):
    if program == "ITK":
        both = sitk.CompositeTransform([ants[0].GetInverse() if "[" in word else ants[0], ants[1]])
        sitk.WriteImage(sitk.Resample(sitk.ReadImage("a.nii"), both), "theirs.nii")
    elif shutil.which("antsApplyTransforms"):
        words = f"-d 3 -i a.nii -r a.nii -o theirs.nii -t x1Warp.nii.gz -t {word}".split()
        subprocess.run(["antsApplyTransforms", *words], check=True)
    else:
        pytest.skip("ANTs is not installed")
    assert main(["apply", "a.nii", word, "x1Warp.nii.gz", "-o", "ours.nii"]) == 0
    assert same_inside("ours.nii", "theirs.nii") and not same_inside("a.nii", "theirs.nii")
    said = capsys.readouterr().out
    assert "affine matrix" in said and "ITK's offsets in LPS" in said and "plain values" in said


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("x1Warp.nii.gz x0GenericAffine.mat", "the matrix and then 1Warp"),
        ("[x0GenericAffine.mat,1] x1Warp.nii.gz", "opposite ways"),
        ("x.tfm", "give --grid"),
        ("xComposite.h5", "ANTs composite"),
        ("flirt.mat --grid a.nii", "matrices of FSL"),
    ],
)
def test_a_transform_that_is_refused(ants, words, message, capsys):
    np.savetxt("flirt.mat", np.eye(4))
    assert main(["apply", "a.nii", *words.split(), "-o", "out.nii"]) == 2
    assert message in capsys.readouterr().err
