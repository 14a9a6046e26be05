import nibabel as nib
import numpy as np
import pytest

from dwigeom import InputError
from dwigeom.io import load_image, save_deformation, save_image, save_itk_warp
from dwigeom.io.atomic import atomic, check_outputs
from dwigeom.io.transforms import read_field


@pytest.mark.parametrize("name", ["old", "new/folder/file"])
@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_things_as_they_were(tmp_path, name, failure):
    (tmp_path / "old").write_text("old")
    with pytest.raises(failure), atomic(tmp_path / name) as scratch:
        scratch.write_text("half")
        raise failure
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"old": "old"}


def test_a_scan_is_saved_whole_or_not_at_all(tmp_path, oblique, tensor_scan):
    (tmp_path / "out.bvec").mkdir()
    with pytest.raises(InputError, match=r"out\.bvec: is a folder"):
        tensor_scan(oblique(), np.eye(3) / 1000).save(tmp_path / "out.nii")
    assert [file.name for file in tmp_path.iterdir()] == ["out.bvec"]


def test_outputs_are_checked(tmp_path):
    (old := tmp_path / "old").touch()
    check_outputs([old, tmp_path / "a/b"], [None], force=True)
    for output, inputs, message in [
        (old, [], "exists already"),
        (old, [old], "also an input"),
        (old / "inside", [], "is a file"),
    ]:
        with pytest.raises(InputError, match=message):
            check_outputs([output], inputs)


@pytest.mark.parametrize("dtype", [bool, np.uint8, ">i2", np.int64, np.float32, np.float64])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_images_keep_their_values(tmp_path, oblique, dtype, name):
    data = np.arange(24).reshape(2, 3, 4).astype(dtype)[::-1]
    save_image(tmp_path / name, data, oblique().affine)
    values, affine = load_image(tmp_path / name)
    assert values.tolist() == nib.load(tmp_path / name).get_fdata().tolist() == data.tolist()
    assert values.dtype.kind == data.dtype.kind.replace("b", "u") and values.flags.writeable
    np.testing.assert_allclose(affine, oblique().affine, atol=1e-6)


@pytest.mark.parametrize("save", [save_deformation, save_itk_warp])
def test_deformations_come_back_as_positions(tmp_path, oblique, save):
    path, positions = tmp_path / "warp.nii", np.random.default_rng(0).normal(size=(2, 3, 4, 3))
    positions[0, 0, 0] = np.nan
    save(path, positions, oblique().affine)
    np.testing.assert_allclose(read_field(path)[0], positions, atol=1e-5)
    for wrong, message in [(positions[..., 0], "has shape"), (positions * np.nan, "no finite")]:
        save_image(path, wrong, np.eye(4))
        with pytest.raises(InputError, match=message):
            read_field(path)
