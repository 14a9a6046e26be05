import gzip
import io
import itertools
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from dwigeom import InputError, InputWarning, Scan, load
from dwigeom.geometry import hemisphere
from dwigeom.io import load_image, save_image

LAS = np.diag([-2.0, 2, 5, 1])  # FSL's axes are then the world's with x negated
TILTED = nib.affines.from_matvec(Rotation.from_rotvec([0.2, 0.3, -0.1]).as_matrix(), [5, 6, 7])
BVALS = np.array([0.0, *[1000] * 8])
BVECS = np.concatenate([np.zeros((1, 3)), hemisphere(8).double().numpy()])
WORLD = BVECS * [-1, 1, 1]
DATA = np.random.default_rng(0).uniform(1, 100, (3, 4, 5, 9)).astype(np.float32)


def changed(array, index, value):
    array = array.copy()
    array[index] = value
    return array


@pytest.fixture
def write(tmp_path):
    """Write a scan without dwigeom's help; any part can be replaced."""

    def write(bvals=BVALS, bvecs=BVECS, image=None, names=("dwi.nii", "dwi.bval", "dwi.bvec")):
        paths = [tmp_path / name for name in names]
        for path in paths:
            path.parent.mkdir(parents=True, exist_ok=True)
        nib.save(
            image or nib.Nifti1Image(DATA, LAS), plain := paths[0].with_name(paths[0].name.lower())
        )
        plain.rename(paths[0])
        for path, table in zip(paths[1:], ([bvals], bvecs.T), strict=False):
            np.savetxt(path, table)
        return paths[0]

    return write


def test_real_tables_match_mrtrix(real_scans, mrtrix):
    paths = sorted(real_scans.glob("*/dwi.nii.gz"))
    assert paths
    for path in paths:
        tables = path.with_name("dwi.bvec"), path.with_name("dwi.bval")
        table = np.loadtxt(io.StringIO(mrtrix("mrinfo", path, "-fslgrad", *tables, "-dwgrad")))
        table[table[:, 3] <= 50] = 0
        scan = load(path)
        assert_allclose(scan.bvecs, table[:, :3], atol=1e-5, err_msg=str(path))
        assert_allclose(scan.bvals, table[:, 3], rtol=1e-4, err_msg=str(path))


@pytest.mark.parametrize("axes", list(itertools.permutations(range(3))))
def test_all_storage_orders_give_the_same_scan(write, tmp_path, axes):
    original = nib.Nifti1Image(DATA, TILTED @ LAS)
    save_image(tmp_path / "mask.nii", DATA[..., 0] > 50, original.affine)
    for signs in itertools.product([1, -1], repeat=3):
        image = original.as_reoriented(np.transpose([axes, signs]))
        bvecs = (BVECS * signs)[:, np.argsort(axes)]
        bvecs[:, 0] *= -np.sign(np.linalg.det(image.affine))
        scan = load(write(bvecs=bvecs, image=image), mask=tmp_path / "mask.nii")
        assert_allclose(scan.bvecs, WORLD @ TILTED[:3, :3].T, atol=1e-6)
        assert_allclose(scan.affine, image.affine, atol=1e-5)
        assert_array_equal(scan.data, image.dataobj)
        assert_array_equal(scan.mask, scan.data[..., 0] > 50)


@pytest.mark.parametrize(
    "names",
    [
        ("dwi.nii.gz", "dwi.bvals", "dwi.bvecs"),
        ("DWI.NII.GZ", "dwi.BVAL", "DWI.BVEC"),
        ("~a.Nii.gz", "~a.bval", "~a.bvec"),
        ("data.nii.gz", "bvals", "bvecs"),
        ("tête à tête/v1.2 é.nii", "tête à tête/v1.2 é.bval", "tête à tête/v1.2 é.bvec"),
        ("sub-1/ses-1/dwi/sub-1_ses-1_dwi.nii", "dwi.bval", "sub-1/sub-1_dwi.bvec"),
    ],
)
def test_tables_are_found(write, names):
    assert_allclose(load(write(names=names)).bvecs, WORLD, atol=1e-6)


def test_the_most_specific_table_wins(write, tmp_path):
    image = "sub-1/dwi/sub-1_acq-a_dwi.nii"
    for scale, name in enumerate(["dwi", "acq-a_dwi", "sub-1/sub-1_dwi", image[:-4]], 1):
        write(BVALS * 9, names=(image, "acq-b_dwi.bval"))
        path = write(BVALS * scale, names=(image, f"{name}.bval", f"{name}.bvec"))
        assert load(path).bvals.max() == 1000 * scale


def test_a_table_in_the_images_own_case_wins(write):
    upper = write(2 * BVALS, names=("A.nii.gz", "A.bval", "A.bvec"))
    lower = write(names=("a.nii", "a.bval", "a.bvec"))
    if not upper.with_name("A.bval").samefile(lower.with_name("a.bval")):  # as on macOS
        assert (load(upper).bvals.max(), load(lower).bvals.max()) == (2000, 1000)


def test_an_mrtrix_table_is_already_in_world_axes(write, tmp_path):
    path = write(names=["dwi.nii"])
    np.savetxt(tmp_path / "dwi.b", np.c_[BVECS, BVALS], header="command_history: mrconvert")
    assert_allclose(load(path).bvecs, BVECS, atol=1e-6)
    assert_allclose(load(path, grad=tmp_path / "dwi.b").bvals, BVALS)
    with pytest.raises(InputError, match="not both"):
        load(path, bvals=tmp_path / "dwi.b", grad=tmp_path / "dwi.b")
    with pytest.raises(InputError, match="expected rows of x y z b"):
        load(write(), grad=tmp_path / "dwi.bvec")


@pytest.mark.parametrize("b", [5, 0.002, 50])
@pytest.mark.parametrize("vector", [0, (1, 0, 0), np.nan])
def test_ways_to_write_b0(write, b, vector):
    scan = load(write(changed(BVALS, 0, b), changed(BVECS, 0, vector)))
    assert_array_equal(scan.bvals, BVALS)
    assert_allclose(scan.bvecs, WORLD, atol=1e-6)


def test_jitter_and_a_low_shell(write):
    path = write([0, 100, 980, 1020, 980, 1020, 1980, 2020, 2000])
    shells = [(shell.b, shell.volumes.tolist()) for shell in load(path).shells]
    assert shells == [(100, [1]), (1000, [2, 3, 4, 5]), (2000, [6, 7, 8])]
    assert load(path, b0_threshold=100).bvals[1] == 0


def test_directions_need_not_lie_on_shells(write):
    assert_array_equal(load(write(np.arange(9) * 400)).bvals, np.arange(9) * 400)


def test_a_trace_volume_is_left_out(write):
    with pytest.warns(InputWarning, match="left out volume 3 "):
        scan = load(write(bvecs=changed(BVECS, 3, 0)))
    assert_array_equal(scan.data, np.delete(DATA, 3, -1))
    assert_allclose(scan.bvecs, np.delete(WORLD, 3, 0), atol=1e-6)


def test_vectors_off_unit_length(write):
    with pytest.warns(InputWarning, match="volume 2 .* squared length"):
        scan = load(write(bvecs=changed(BVECS * 1.005, 2, BVECS[2] / 2)))
    assert_allclose(scan.bvals, changed(BVALS, 2, 250), rtol=1e-6)
    assert_allclose(scan.bvecs, WORLD, atol=1e-6)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"bvals": BVALS * 3e-3}, "ms/µm²"),
        ({"bvals": BVALS * 1e6}, "s/m²"),
        ({"bvals": changed(BVALS, 4, -1)}, "b-value of volume 4 "),
        ({"bvecs": changed(BVECS, 4, np.nan)}, "direction of volume 4 "),
        ({"bvals": BVALS[:-1]}, "8 b-values, but .* 9 directions"),
        ({"bvals": BVALS[:-1], "bvecs": BVECS[:-1]}, "9 volumes, but .* 8 entries"),
        ({"bvals": BVALS * 0 + 700, "bvecs": changed(BVECS, 0, (1, 0, 0))}, "no b = 0"),
        ({"bvals": BVALS * 0}, "only b = 0"),
        ({"bvecs": BVECS[[0, 1, 2, 3, 4, 5, 1, 2, 3]]}, "fewer than six"),
        ({"image": nib.Nifti1Image(DATA[..., 0], LAS)}, "3-D image"),
        ({"image": nib.Nifti1Image(DATA.astype(np.complex64), LAS)}, "real numbers"),
        ({"bvecs": 0 * BVECS}, "all its directions are zero"),
        ({"names": ["dwi.nii", "dwi.bval", "bvecs"]}, "no .bvec"),
        ({"names": ["dwi.nii"]}, "no gradient table"),
        ({"names": ["dwi.nii", "dwi.bval"]}, "no .bvec"),
    ],
)
def test_an_unusable_scan_is_refused_by_name(write, parts, message):
    with pytest.raises(InputError, match=f"dwi.*{message}"):
        load(write(**parts))


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("endian", "<>")
@pytest.mark.parametrize("name", ["dwi.nii", "dwi.nii.gz"])
def test_scaled_integers(write, kind, endian, name):
    image = kind(DATA - 20, LAS, kind.header_class(endianness=endian), dtype=np.int16)
    path = write(image=image, names=(name, "dwi.bval", "dwi.bvec"))
    for data in (load(path).data, load_image(path)[0]):
        assert data.dtype.isnative
        assert_allclose(data, DATA - 20, atol=2e-3)


def test_voxels_that_are_not_finite_become_zero(write):
    data = changed(DATA.astype(np.float64), (0, 0, slice(3), 1), [np.nan, -np.inf, 1e300])
    scan = load(write(image=nib.Nifti1Image(data, LAS)))
    assert_array_equal(scan.data, changed(DATA, (0, 0, slice(3), 1), 0))


def test_qform_and_sform(write, tmp_path):
    image = nib.Nifti1Image(DATA, LAS)
    image.header.set_qform(TILTED @ LAS, code=1)
    with pytest.warns(InputWarning, match="using the sform"):
        load(write(image=image)).save(tmp_path / "out.nii")
    header = nib.load(tmp_path / "out.nii").header
    assert_allclose([header.get_sform(), header.get_qform()], [LAS, LAS])
    broken = nib.Nifti1Image(DATA, LAS)
    raw = bytearray((path := write(image=broken)).read_bytes())
    raw[252:254], raw[256:268] = np.int16(1).tobytes(), np.float32([1, 1, 1]).tobytes()
    path.write_bytes(raw)
    with pytest.warns(InputWarning, match="using the sform"):
        assert_allclose(load(path).affine, LAS)
    image.set_sform(None, code=0)
    assert_allclose(load(write(image=image)).affine, TILTED @ LAS, atol=1e-5)
    with pytest.raises(InputError, match="neither qform nor sform"):
        load(write(image=nib.Nifti1Image(DATA, None)))
    image.set_sform(np.diag([-1, 1, 1, 1]) @ LAS, code=1)
    with pytest.raises(InputError, match="mirror each other"):
        load(write(image=image))


def test_masks_on_another_grid(write, tmp_path):
    path, mask, inside = write(), tmp_path / "mask.nii", DATA[..., 0] > 50
    finer = LAS @ nib.affines.from_matvec(np.eye(3) / 3, [-1 / 3] * 3)
    save_image(mask, np.kron(inside, np.ones((3, 3, 3)))[:, :, :9, None], finer)
    assert_array_equal(load(path, mask=mask).mask, inside & (np.arange(5) < 3))
    far = nib.affines.from_matvec(np.eye(3), [99, 0, 0])
    for data, affine, message in [(inside * 0, LAS, "empty"), (inside, far, "outside")]:
        save_image(mask, data, affine)
        with pytest.raises(InputError, match=f"mask.nii.*{message}"):
            load(path, mask=mask)
    with pytest.raises(InputError, match="is 3-D"):
        load(path, mask=path)


def claim(shape):
    return lambda raw: raw[:42] + np.int16(shape).tobytes() + raw[50:]


def flip_bit(raw):
    packed = bytearray(gzip.compress(raw + bytes(2**18), compresslevel=0))
    packed[1000] ^= 1
    return packed


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("dwi.nii", lambda raw: raw[:-8], "truncated"),
        ("dwi.nii", lambda raw: b"", "truncated"),
        ("dwi.nii.gz", lambda raw: gzip.compress(raw)[:-99], "truncated"),
        ("dwi.nii.gz", lambda raw: raw, "not a .nii image"),
        ("dwi.nii.gz", flip_bit, "damaged"),
        ("dwi.nii", claim([9000, 9000, 9000, 9]), "beyond the limit"),
        ("dwi.nii", claim([512, 512, 512, 9]), "too small"),
        ("dwi.nii", lambda raw: raw[:280] + bytes(16) + raw[296:], "singular"),
        ("dwi.dcm", bytes, "dcm2niix"),
        ("IM0001", lambda raw: bytes(128) + b"DICM", "dcm2niix"),
        ("dwi.nrrd", bytes, "not a .nrrd image"),
        ("dwi.img", bytes, "must end in one of .nii"),
    ],
)
def test_a_bad_file_says_what_to_do(write, tmp_path, name, spoil, message):
    (tmp_path / name).write_bytes(spoil(write().read_bytes()))
    for read in (load, load_image):
        with pytest.raises(InputError, match=f"{name}: .*{message}"):
            read(tmp_path / name)


def test_a_folder_or_a_missing_file(write, tmp_path):
    for arguments, message in [
        ([tmp_path], "is a folder"),
        ([tmp_path / "absent.nii"], "no such file"),
        ([write(), tmp_path / "absent"], "absent: cannot be read"),
    ]:
        with pytest.raises(InputError, match=message):
            load(*arguments)


@pytest.mark.parametrize("name", ["out.nii", "new/folder/out.v2.nii.gz"])
@pytest.mark.parametrize(("hand", "shear"), [(1, 0), (-1, 0), (1, 0.5)])
def test_save_then_load(tmp_path, name, hand, shear):
    affine = TILTED @ changed(LAS, (0, 1), shear) * [hand, 1, 1, 1]
    scan = Scan(DATA, affine, BVALS, BVECS)
    scan.save(tmp_path / name)
    again = load(tmp_path / name)
    for field in ("data", "affine", "bvals", "bvecs"):
        assert_allclose(getattr(again, field), getattr(scan, field), atol=1e-6)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("data", DATA[0], "data must have shape"),
        ("bvecs", BVECS.T, "bvecs has shape"),
        ("bvecs", 2 * BVECS, "unit vectors"),
        ("bvals", changed(BVALS, 0, np.nan), "not a number"),
        ("affine", np.zeros((4, 4)), "singular"),
        ("mask", np.zeros((3, 4, 5)), "empty"),
    ],
)
def test_a_scan_built_by_hand_is_checked(field, value, message):
    with pytest.raises(InputError, match=message):
        Scan(**{"data": DATA, "affine": LAS, "bvals": BVALS, "bvecs": BVECS, field: value})


def test_loading_imports_no_torch(write):
    code = "import sys, dwigeom.io; dwigeom.load(sys.argv[1]); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code, write()], check=True)
