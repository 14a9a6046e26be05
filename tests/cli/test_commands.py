import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk
import torch

from dwigeom import datasets, load
from dwigeom.cli import main
from dwigeom.geometry import harmonic_orders, harmonics, hemisphere, random_rotations, rigid_motion
from dwigeom.io import load_image, save_image, sidecars
from dwigeom.io.ownership import REGISTRATION_FILES
from dwigeom.io.transforms import read_field


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def study(tmp_path_factory, brain, twin):
    """Two scans, the moving one oblique, and the output of registering them."""
    folder = tmp_path_factory.mktemp("a stüdy")
    moving = twin.scan.moved(rigid_motion(random_rotations(1, seed=1)[0]))
    moving.save(folder / "moving.nii.gz")
    brain.scan.save(folder / "fixed.nii.gz")
    save_image(folder / "b0.nii.gz", moving.b0, moving.affine)
    save_image(folder / "labels.nii.gz", twin.tissue.astype(np.uint16) * 1000, moving.affine)
    assert (
        run("register", folder / "moving.nii.gz", folder / "fixed.nii.gz", "-o", folder / "out")
        == 0
    )
    return folder


def test_register_writes_its_files(study, brain):
    assert sorted(path.name for path in (study / "out").glob("[!.]*")) == sorted(REGISTRATION_FILES)
    metrics = json.loads((study / "out" / "metrics.json").read_text())
    assert metrics["format"] == 1 and metrics["after"]["angle"] < 12 < metrics["before"]["angle"]
    warped = load(study / "out" / "warped.nii.gz")
    assert warped.data.shape == (*brain.scan.mask.shape, 21)
    assert np.corrcoef(warped.b0.ravel(), brain.scan.b0.ravel())[0, 1] > 0.93


def test_the_jacobian_is_that_of_mrtrix(study, mrtrix, tmp_path):
    mrtrix("warp2metric", study / "out/deformation.nii.gz", "-jdet", tmp_path / "j.nii")
    theirs, ours = (load_image(p)[0] for p in (tmp_path / "j.nii", study / "out/jacobian.nii.gz"))
    assert ours == pytest.approx(theirs, abs=1e-3) and ours.std() > 0.01


def assert_same_b0(theirs, study):
    ours = load(study / "out" / "warped.nii.gz").b0
    assert np.mean(np.abs(theirs - ours) > 1e-3 * ours.max()) < 1e-3  # ties at the image's edge


def test_mrtransform_reproduces_the_warped_scan(study, mrtrix, tmp_path):
    field, out = study / "out" / "deformation.nii.gz", tmp_path / "b0.nii"
    mrtrix(
        "mrtransform",
        study / "b0.nii.gz",
        out,
        "-warp",
        field,
        "-interp",
        "linear",
        "-strides",
        field,
    )
    assert_same_b0(load_image(out)[0], study)


def test_itk_reproduces_the_warped_scan(study, tmp_path):
    for name in ("b0.nii.gz", "out/itk_warp.nii.gz"):
        shutil.copy(study / name, tmp_path)
    field = sitk.ReadImage(tmp_path / "itk_warp.nii.gz", sitk.sitkVectorFloat64)
    transform = sitk.DisplacementFieldTransform(sitk.Image(field))
    warped = sitk.Resample(sitk.ReadImage(tmp_path / "b0.nii.gz"), field, transform)
    assert_same_b0(sitk.GetArrayFromImage(warped).T, study)


@pytest.mark.parametrize("field", ["deformation.nii.gz", "itk_warp.nii.gz"])
def test_apply_reproduces_the_warped_scan(study, tmp_path, field):
    assert (
        run("apply", study / "moving.nii.gz", study / "out" / field, "-o", tmp_path / "a.nii") == 0
    )
    ours, expected = load(tmp_path / "a.nii"), load(study / "out" / "warped.nii.gz")
    assert ours.bvecs == pytest.approx(expected.bvecs, abs=1e-4)
    assert np.abs(ours.data - expected.data).mean() < 1e-4 * expected.data.mean()


def test_apply_reads_and_writes_mif(study, tmp_path, mrtrix):
    load(study / "moving.nii.gz").save(tmp_path / "moving.mif.gz")
    mrtrix(
        "mrconvert", study / "out/deformation.nii.gz", tmp_path / "w.mif", "-strides", "-3,2,4,1"
    )
    assert (
        run("apply", tmp_path / "moving.mif.gz", tmp_path / "w.mif", "-o", tmp_path / "a.mif") == 0
    )
    table = "-export_grad_mrtrix", tmp_path / "a.b"
    mrtrix("mrconvert", tmp_path / "a.mif", tmp_path / "a.nii", "-strides", "1,2,3,4", *table)
    ours, expected = load(tmp_path / "a.nii"), load(study / "out/warped.nii.gz")
    assert ours.bvecs == pytest.approx(expected.bvecs, abs=1e-4)
    assert np.abs(ours.data - expected.data).mean() < 1e-4 * expected.data.mean()


@pytest.mark.parametrize("intent", ["vector", "displacement vector"])
def test_an_itk_warp_means_what_it_does_to_itk(tmp_path, intent):
    offsets = np.ones((4, 4, 4, 1, 3), "f4") * np.float32([1, 2, 3])
    save_image(tmp_path / "w.nii", offsets, np.eye(4), intent=intent)
    field = sitk.DisplacementFieldTransform(
        sitk.ReadImage(tmp_path / "w.nii", sitk.sitkVectorFloat64)
    )
    theirs = np.multiply(field.TransformPoint((-1, -1, 1)), [-1, -1, 1])
    assert read_field(tmp_path / "w.nii")[0][1, 1, 1] == pytest.approx(theirs)


def test_apply_turns_fodfs_as_mrtransform_does(study, tmp_path, mrtrix, capsys):
    b0, affine = load_image(study / "b0.nii.gz")
    fibres = harmonics(hemisphere(len(b0)), 4) * (-harmonic_orders(4) / 4).exp()
    fodfs = (b0[..., None] > 300) * fibres.numpy()[:, None, None]
    save_image(fod := tmp_path / "fod.mif", fodfs, affine)
    field = study / "out/deformation.nii.gz"
    options = "-warp", field, "-reorient_fod", "yes", "-interp", "linear", "-strides", field
    mrtrix("mrtransform", fod, tmp_path / "theirs.nii", *options)
    assert run("apply", fod, field, "-o", tmp_path / "ours.nii") == 0
    assert "as fODFs" in capsys.readouterr().out
    assert run("apply", fod, field, "-o", tmp_path / "plain.nii", "--kind", "plain") == 0
    theirs, ours, plain = (
        load_image(tmp_path / f"{n}.nii")[0] for n in ("theirs", "ours", "plain")
    )
    assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(plain - theirs)


def test_other_images_are_resampled_as_they_are(tmp_path, capsys):
    peaks, warp = np.random.default_rng(0).normal(size=(4, 4, 4, 15)), tmp_path / "warp.nii"
    peaks[0] = np.nan
    save_image(tmp_path / "peaks.nii", peaks, np.eye(4))
    for name, rows in (("bvals", 1), ("bvecs", 3)):  # of some scan in the same folder
        np.savetxt(tmp_path / name, np.ones((rows, 33)))
    positions = np.moveaxis(np.indices((4, 4, 4), "f4"), 0, -1)
    words = "apply", tmp_path / "peaks.nii", warp, "-o", tmp_path / "a.nii", "--force"
    save_image(warp, positions, np.eye(4))
    assert run(*words) == 2 and "--kind" in capsys.readouterr().err
    assert run(*words, "--kind", "plain") == 0
    assert load_image(tmp_path / "a.nii")[0] == pytest.approx(np.nan_to_num(peaks), abs=1e-5)
    save_image(warp, 0 * positions, np.eye(4))
    assert run(*words, "--kind", "plain") == 2 and "holds offsets" in capsys.readouterr().err
    save_image(warp, positions, np.eye(4), intent="fnirt disp field")
    assert run(*words) == 2 and "marked as offsets" in capsys.readouterr().err


def test_info_names_a_flipped_axis(study, tmp_path, capsys):
    np.savetxt(tmp_path / "v", np.loadtxt(study / "fixed.bvec") * [[1], [-1], [1]])
    assert run("info", study / "fixed.nii.gz", "--check-gradients") == 0
    assert "fit the anatomy" in capsys.readouterr().out
    words = "info", study / "fixed.nii.gz", "--check-gradients", "--bvecs", tmp_path / "v"
    assert run(*words) == 0 and "y is flipped" in capsys.readouterr().out
    assert run(*words, "--json") == 0
    assert json.loads(capsys.readouterr().out)["gradient_check"]["remedy"] == "x, -y, z"


def test_labels_stay_labels_there_and_back(study, tmp_path, brain, twin):
    there, back = tmp_path / "there.nii", tmp_path / "back.nii"
    run("apply", study / "labels.nii.gz", study / "out/deformation.nii.gz", "-o", there, "--labels")
    run("apply", there, study / "out/inverse_deformation.nii.gz", "-o", back, "--labels")
    for path, expected in ((there, brain.tissue), (back, twin.tissue)):
        labels = load_image(path)[0]
        assert labels.dtype == np.uint16 and set(np.unique(labels)) == {0, 1000, 2000, 3000, 4000}
        assert np.mean(labels[expected > 0] // 1000 == expected[expected > 0]) > 0.7


def test_info_prints_the_table_and_imports_no_torch(study, brain, capsys):
    assert run("info", study / "fixed.nii.gz") == 0
    assert re.search(r"b = 1000 +32 directions", capsys.readouterr().out)
    code = "import sys, dwigeom.cli as c; c.main(sys.argv[1:]); assert 'torch' not in sys.modules"
    words = [sys.executable, "-c", code, "info", study / "fixed.nii.gz", "--json"]
    facts = json.loads(subprocess.run(words, capture_output=True, check=True).stdout)
    assert facts["shells"] == [{"b": 1000, "directions": 32}]
    assert np.allclose(facts["bvecs"], brain.scan.bvecs, atol=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info nothing.nii", "nothing.nii: no such file"),
        ("register b0.nii.gz fixed.nii.gz -o NEW --model mvc", "b0.nii.gz: is a 3-D image"),
        ("register moving.nii.gz fixed.nii.gz -o NEW --fixed-bvals moving.bval", "21 b-values"),
        ("register moving.nii.gz fixed.nii.gz -o NEW --moving-mask no.nii", "no.nii: no such"),
        ("register moving.nii.gz fixed.nii.gz -o NEW --stiffness -1", "stiffness"),
        ("register moving.nii.gz fixed.nii.gz -o out", "--force"),
        ("register out/warped.nii.gz fixed.nii.gz -o out --force", "also an input"),
        ("register moving.nii.gz fixed.nii.gz -o fixed.bval/x", "fixed.bval: is a file"),
        (
            "register moving.nii.gz fixed.nii.gz -o out --force --fixed-bvals out/warped.bval",
            "also an input",
        ),
        ("apply moving.nii.gz out/itk_warp.nii.gz -o NEW/a.nii --kind fod", "but fODFs have"),
        ("apply moving.nii.gz out/itk_warp.nii.gz -o FIXED.nii --force", "pass for that of fixed"),
        ("apply moving.nii.gz out/itk_warp.nii.gz -o a.nii --labels --grad x.b", "disagree"),
        ("apply moving.nii.gz out/itk_warp.nii.gz -o NEW/a.nii --kind tensor", "have six"),
        ("apply b0.nii.gz out/itk_warp.nii.gz -o NEW/a.nii --kind vectors", "three volumes each"),
        ("apply b0.nii.gz out/itk_warp.nii.gz -o NEW/a.nii --convention fsl", "needs --kind"),
        ("apply b0.nii.gz out/itk_warp.nii.gz -o NEW/a.nii --voxel-size 0", "at least 0.001"),
        ("apply b0.nii.gz out/itk_warp.nii.gz -o NEW/a.nii --voxel-size 0.01", "beyond the limit"),
        ("apply b0.nii.gz out/itk_warp.nii.gz -o fixed.nii.gz --grid fixed.nii.gz", "also an"),
        ("segment moving.nii.gz -o NEW/a.nii --5tt NEW/a.nii", "named for two outputs"),
        ("template moving.nii.gz fixed.nii.gz -o NEW --only 1 --one-round", "excludes"),
        ("train my-scan --estimate --prepare", "one of --estimate and --prepare"),
        ("apply no.tck out/itk_warp.nii.gz -o NEW/a.tck", "no.tck: no such file"),
        ("info moving.nii.gz --b0-threshold nan", "b0_threshold must be"),
        ("apply b0.nii.gz fixed.nii.gz -o NEW/a.nii", "fixed.nii.gz: has shape"),
        ("apply b0.nii.gz out/deformation.nii.gz -o NEW/a.png", "a.png: the name"),
        ("apply moving.nii.gz out/deformation.nii.gz -o moving.nii --force", "also an input"),
    ],
)
def test_bad_input_gets_status_2_and_leaves_nothing(study, monkeypatch, capsys, line, message):
    monkeypatch.chdir(study)
    before = {x: x.is_file() and x.stat().st_mtime_ns for x in study.rglob("*")}
    assert run(*line.split()) == 2
    assert message in capsys.readouterr().err
    assert {x: x.is_file() and x.stat().st_mtime_ns for x in study.rglob("*")} == before


@pytest.mark.parametrize(
    ("fault", "status"), [(OSError(28, "No space"), 2), (KeyboardInterrupt, 130)]
)
def test_a_failure_while_writing_leaves_nothing(study, tmp_path, monkeypatch, fault, status):
    def fail(*_):
        raise fault

    monkeypatch.setattr("dwigeom.viz.report.save_report", fail)
    scans = (study / "moving.nii.gz", study / "fixed.nii.gz")
    assert run("register", *scans, "-o", tmp_path / "out", "--transform", "rigid") == status
    assert not list(tmp_path.iterdir())


def test_demo(tmp_path, monkeypatch, capsys, brain):
    monkeypatch.setattr(datasets, "sample", lambda: brain)
    assert run("demo", "-o", tmp_path) == 0
    printed = capsys.readouterr()
    before, after = map(
        float, re.search(r"\(mm\): (\S+) before, (\S+) after", printed.out).groups()
    )
    assert after < before / 3 and "simulated" in printed.out and "100%" in printed.err
    assert (tmp_path / "report.html").exists() and load(tmp_path / "moving.nii.gz").shells


def test_large_scans_take_less_room_and_give_the_same_result(study, tmp_path, monkeypatch):
    for module in ("cli.register", "tasks.registration"):
        monkeypatch.setattr(f"dwigeom.{module}.HUGE", 0)
    assert run("register", study / "moving.nii.gz", study / "fixed.nii.gz", "-o", tmp_path) == 0
    assert "24 directions" in json.loads((tmp_path / "metrics.json").read_text())["notes"][-1]
    lean, usual = (load(folder / "warped.nii.gz") for folder in (tmp_path, study / "out"))
    assert np.abs(lean.data - usual.data).mean() < 0.02 * usual.data.mean()
    assert lean.bvecs == pytest.approx(usual.bvecs, abs=0.01)


def test_a_warped_image_keeps_no_table_of_an_unrecorded_run(study, tmp_path, capsys):
    tables = [
        shutil.copy(study / "out" / name, tmp_path) for name in ("warped.bval", "warped.bvec")
    ]
    words = "register", study / "b0.nii.gz", study / "fixed.nii.gz", "-o", tmp_path, "-q"
    assert run(*words) == 2 and "warped.bval: exists already" in capsys.readouterr().err
    assert run(*words, "--force", "--fixed-bvals", tables[0]) == 2
    assert "also an input" in capsys.readouterr().err
    assert run(*words, "--force", "--transform", "rigid") == 0
    assert [path.name for path in tmp_path.glob("warped*")] == ["warped.nii.gz"]


def test_info_reads_the_table_once_and_judges_it_in_its_own_axes(
    brain, tmp_path, monkeypatch, capsys
):
    scan = brain.scan.moved(rigid_motion(torch.eye(3).roll(1, 0)))  # voxel axes are not the world's
    save_image(tmp_path / "a.nii", scan.data, scan.affine)
    np.savetxt(tmp_path / "a.b", np.c_[scan.bvecs * [1, -1, 1], scan.bvals])
    read, read_numbers = [], sidecars.read_numbers
    monkeypatch.setattr(
        sidecars, "read_numbers", lambda path: read.append(path) or read_numbers(path)
    )
    assert run("info", tmp_path / "a.nii", "--check-gradients") == 0
    assert "y is flipped" in capsys.readouterr().out and read == [tmp_path / "a.b"]
