"""With no option, a command gives the right result or refuses, and then leaves nothing."""

from dataclasses import replace
from pathlib import Path

import nibabel as nib
import nrrd
import numpy as np
import pytest
import torch

from dwigeom import InputError, InputWarning, datasets, load
from dwigeom.cli import main
from dwigeom.datasets.layouts import person_of
from dwigeom.geometry import Grid, harmonics, hemisphere, rigid_motion, rotation_matrix
from dwigeom.io import load_image, save_image
from dwigeom.io.ownership import checksum, own_files, own_folder
from dwigeom.signal import fit_tensors
from dwigeom.warp import Deformation, resample_scan

TURN = rotation_matrix(torch.tensor([0.4, 0.0, 0.5]))


@pytest.fixture
def apply(brain, tmp_path, monkeypatch, capsys):
    """Run `dwigeom apply`, and return what it said. `turn.nii` turns the brain."""
    monkeypatch.chdir(tmp_path)
    grid = Grid(brain.scan.data.shape, brain.scan.affine)
    Deformation.from_matrix(rigid_motion(TURN), grid).save("turn.nii")

    def run(line, output="out.nii"):
        before, status = set(Path().iterdir()), main(["apply", *line.split(), "-o", output])
        assert status == 0 or set(Path().iterdir()) == before
        return "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize("ending", ["nii", "mif"])
def test_our_own_results_need_no_option(apply, brain, ending):
    fodfs = (
        brain.scan.mask[..., None] * harmonics(torch.randn(*brain.scan.mask.shape, 3), 4).numpy()
    )
    save_image("a.nii", fodfs, brain.scan.affine)
    assert "give --convention mrtrix or dipy" in apply("a.nii turn.nii")
    for options, said in (("", "fODFs"), ("--kind vectors", "vectors")):
        apply(f"a.nii turn.nii --convention dipy --force {options}", f"b.{ending}")
        assert f"{said} in the convention of DIPY" in apply(f"b.{ending} turn.nii --force")


def test_a_mark_does_not_pass_to_what_is_derived(apply, brain):
    save_image("a.nii", brain.tissue, brain.scan.affine, intent="label")
    image = nib.load("a.nii")
    nib.save(nib.Nifti1Image(brain.scan.b0, image.affine, image.header, dtype="f4"), "b.nii")
    assert "as plain values" in apply("b.nii turn.nii")
    field = nib.load("turn.nii")
    offsets = field.get_fdata() - Grid(field.shape, field.affine).points().numpy()
    nib.save(nib.Nifti1Image(offsets, field.affine, field.header), "offsets.nii")
    assert "holds offsets" in apply("b.nii offsets.nii --force")


def test_tensors_are_found_out(apply, brain):
    tensors = fit_tensors(brain.scan).numpy()[..., *np.triu_indices(3)]
    save_image("a.nii", tensors, brain.scan.affine)
    assert "tensors in the convention of FSL" in apply("a.nii turn.nii")


@pytest.mark.parametrize(
    ("rewrite", "said"),
    [
        (lambda field, points: field - points, "holds offsets"),
        (lambda field, points: 1.2 * points - points, "holds offsets"),
        (lambda field, points: (field - points[0, 0, 0]) / 2, "voxel indices"),
        (lambda field, points: (field - points[-1, 0, 0]) * [-1, 1, 1], "FSL's coordinates"),
    ],
)
def test_a_field_in_another_convention_is_refused(apply, brain, rewrite, said):
    scan = brain.scan
    points = Grid(scan.data.shape, scan.affine).points().numpy()
    save_image("field.nii", rewrite(points + np.sin(points / 20), points), scan.affine)
    save_image("a.nii", scan.b0, scan.affine)
    assert said in apply("a.nii field.nii")


@pytest.mark.parametrize("size", [1.0, 6.0])
def test_a_coarser_grid_is_averaged_and_no_other(apply, size):
    grid = Grid.centred((49, 49, 49), 1.0)
    stripes = np.cos(2 * np.pi * grid.points().numpy()[..., 0] / 2.7)
    save_image("a.nii", stripes, grid.affine)
    onto = grid.respaced(size)
    Deformation(onto.points(), onto).save("same.nii")
    apply("a.nii same.nii")
    contrast = np.abs(load_image("out.nii")[0][2:-2]).max()
    assert contrast == pytest.approx(float(size == 1), abs=0.02)


def test_volumes_on_no_shell_follow_a_local_turn(tensor_scan):
    grid, fibre = Grid.centred((5, 5, 5), 2.0), np.diag([3e-4, 1.5e-3, 3e-4])
    bvals, bvecs = np.r_[0, np.linspace(200, 3000, 90)], np.r_[[[0, 0, 0]], hemisphere(90).numpy()]
    bvecs[1:] = np.random.default_rng(0).permutation(bvecs[1:])

    def signal(bvecs):
        return np.exp(-bvals * ((bvecs @ fibre) * bvecs).sum(1))

    scan = replace(
        tensor_scan(grid, fibre),
        data=np.tile(signal(bvecs), (5, 5, 5, 1)),
        bvals=bvals,
        bvecs=bvecs,
    )
    wide, points = Grid.centred((3, 3, 9), 0.2), Grid.centred((3, 3, 9), 0.2).points()
    points[:, :, :3] = points[:, :, :3] @ TURN.T
    moved = resample_scan(scan, Deformation(points, wide), blur=0)
    wanted = signal(moved.bvecs @ TURN.double().numpy().T)
    assert (
        np.abs(moved.data[1, 1, 1] - wanted).max()
        < 0.01
        < 0.1
        < np.abs(signal(bvecs) - wanted).max()
    )


def test_an_old_table_is_never_read_with_a_new_scan(apply, brain):
    brain.scan.save("a.nii")
    np.savetxt("out.b", np.c_[brain.scan.bvecs @ TURN.numpy(), brain.scan.bvals])
    assert "out.b lies beside it" in apply("a.nii turn.nii --force")
    with pytest.raises(InputError, match=r"out\.b lies beside it"):
        brain.scan.save("out.nii")
    Path("out.b").rename("a.b")
    assert "remove the stale one" in apply("a.nii turn.nii")


def test_unsigned_values_in_int16_are_mended_and_signed_ones_left(brain, tmp_path):
    b0 = brain.scan.b0
    right = (b0 * 45000 / b0.max()).astype("u2")
    save_image(tmp_path / "a.nii", right.astype("i2"), brain.scan.affine)
    with pytest.warns(InputWarning, match="overflowed"):
        assert np.array_equal(load_image(tmp_path / "a.nii")[0], right)
    phase = np.random.default_rng(0).integers(-(2**15), 2**15, b0.shape, "i2")
    for signed in (phase, np.where(brain.scan.mask, right // 2, -32768).astype("i2")):
        save_image(tmp_path / "a.nii", signed, brain.scan.affine)
        assert np.array_equal(load_image(tmp_path / "a.nii")[0], signed)


def test_a_nrrd_with_b_matrices_is_read(brain, tmp_path):
    scan = replace(
        brain.scan, bvals=brain.scan.bvals * np.resize([1, 1, 0.9], len(brain.scan.bvals))
    )
    header = {"space": "RAS", "space origin": scan.affine[:3, 3], "DWMRI_b-value": "1000"}
    header["space directions"] = np.r_[scan.affine[:3, :3].T, np.full((1, 3), np.nan)]
    for n, (b, g) in enumerate(zip(scan.bvals, scan.bvecs, strict=True)):
        entries = b * np.outer(g, g)[np.triu_indices(3)]
        header[f"DWMRI_B-matrix_{n:04d}"] = " ".join(map(str, entries))
    nrrd.write(str(tmp_path / "a.nrrd"), scan.data, header)
    found = load(tmp_path / "a.nrrd")
    assert found.bvals == pytest.approx(scan.bvals)
    assert np.abs((found.bvecs * scan.bvecs).sum(1)) == pytest.approx(1.0 * (scan.bvals > 0))


def test_visits_of_one_person_give_one_subject(tmp_path):
    subject = datasets.simulate(voxel_size=10.0)
    for n, name in enumerate(
        ["A12_V1_MR", "A12_V2_MR", "100307", "100307_retest", "scan_1", "scan_2"]
    ):
        datasets.write_subject(subject, tmp_path, str(n))
        (tmp_path / str(n)).rename(tmp_path / name)
    with pytest.warns(InputWarning, match="of several visits"):
        cohort = datasets.folder_cohort(tmp_path)
    assert (cohort.reference, *cohort.train) == ("100307", "A12_V1_MR", "scan_1", "scan_2")
    assert {*map(person_of, ["p7-ses-pre", "p7_visit2", "p7_01_MR", "p7_7T", "p7_tp3"])} == {"p7"}


def test_of_two_runs_at_once_one_is_refused(tmp_path):
    out = tmp_path / "new" / "out"
    for own in (
        lambda: own_folder(out, "register", ["a"], force=True),
        lambda: own_files([out], [], force=True),
    ):
        with own(), pytest.raises(InputError, match="another run is writing here"), own():
            pass
        assert not any(tmp_path.iterdir())


def test_a_command_removes_only_its_own_unchanged_results(tmp_path):
    def run(command, *names):
        with own_folder(tmp_path, command, names, force=True):
            for name in names:
                (tmp_path / name).write_text(name)

    run("one", "a", "b", "c"), run("two", "d"), run("one", "a", "b")
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["a", "b", "d"]
    before = checksum(tmp_path / "b")
    (tmp_path / "b").write_text("x")
    assert checksum(tmp_path / "b") != before
    with pytest.raises(InputError, match="was changed"):
        run("one", "a")
