import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from dwigeom import datasets, load, template
from dwigeom.cli import main
from dwigeom.geometry import polar_rotation, random_rotations, rigid_motion
from dwigeom.io import InputError, load_image, save_image
from dwigeom.study import names_of
from dwigeom.viz.report import save_template_report
from dwigeom.warp import Deformation

pytestmark = pytest.mark.slow
NAMES = "abc"


def run(folder, out, *words, order=NAMES):
    scans, masks = ([folder / f"{name}{end}" for name in order] for end in (".nii", "_mask.nii"))
    words = *scans, "--masks", *masks, "-o", folder / out, "--rounds", 1, "-q", *words
    return main(["template", *map(str, words)])


@pytest.fixture(scope="module")
def study(tmp_path_factory, brain, twin):
    """Three scans that differ in table, size and pose, and their template."""
    folder = tmp_path_factory.mktemp("study")
    bvals, bvecs = datasets.gradient_table({1200: 12, 2500: 12}, seed=2)
    third = datasets.deformed_copy(brain, 2, bvals=bvals, bvecs=bvecs).scan
    larger = replace(third, affine=np.diag([1.2, 1.2, 1.2, 1]) @ third.affine)
    turned = twin.scan.moved(rigid_motion(random_rotations(1, seed=1)[0]))
    for name, scan in zip(NAMES, (brain.scan, turned, larger), strict=True):
        scan.save(folder / f"{name}.nii")
        save_image(folder / f"{name}_mask.nii", scan.mask, scan.affine)
    assert run(folder, "out") == 0
    return folder


def test_the_template_is_a_scan_that_each_one_matches(study, mrtrix):
    out = study / "out"
    assert [round(shell.b) for shell in load(out / "template.nii.gz").shells] == [1000]
    table = "-fslgrad", out / "template.bvec", out / "template.bval"
    assert mrtrix("mrinfo", out / "template.nii.gz", *table, "-shell_sizes").split() == ["1", "45"]
    for name in NAMES:
        metrics = json.loads((out / name / "metrics.json").read_text())
        assert metrics["verdict"] == "good" and metrics["after"]["angle"] < 9
    assert not (out / "rounds").exists()


def test_the_mean_warp_is_none_and_each_has_its_inverse(study):
    brain, shapes = torch.tensor(load_image(study / "out/mask.nii.gz")[0] > 0), []
    for name in NAMES:
        there, back = (
            Deformation.load(study / "out" / name / f"{way}deformation.nii.gz")
            for way in ("", "inverse_")
        )
        points, ends = there.grid.points()[brain], there.positions[brain]
        assert (back(ends) - points).norm(dim=1).mean() < 0.2
        points, ends = points - points.mean(0), ends - ends.mean(0)
        shapes.append(ends @ polar_rotation(ends.T @ points / len(points) / 1000, 20) - points)
    lengths = (
        torch.stack(shapes).norm(dim=-1).mean(),
        torch.stack(shapes).mean(0).norm(dim=1).mean(),
    )
    assert lengths[1] < 0.3 and lengths[0] > 3


def test_separate_jobs_and_the_function_in_another_order_make_the_same_template(study, capsys):
    def again(*words):
        return run(study, "again", *words, order="cab")

    assert again("--only", 1) == 2 and "--one-round first" in capsys.readouterr().err
    assert again("--one-round") == again("--only", 2) == 0
    assert [path.name for path in (study / "again/rounds/1").glob("*.npz")] == ["a.npz"]
    assert again("--voxel-size", 6) == 2 and "differs in its voxel_size" in capsys.readouterr().err
    scans, masks = ([f"{study}/{name}{end}" for name in "bca"] for end in (".nii", "_mask.nii"))
    build = partial(template, scans, study / "again", masks=masks, rounds=1, b0_threshold=50)
    assert build(one_round=True) is None and again("--only", 3) == 0
    assert np.array_equal(load(build()).data, load(study / "out/template.nii.gz").data)
    assert (study / "again/report.html").exists() and (study / "again/b/report.html").exists()
    assert again() == 2 and "--force" in capsys.readouterr().err


def test_a_refusal_leaves_no_plan_and_junk_is_named(study, brain, capsys):
    noise = np.random.default_rng(0).uniform(1, 2, brain.scan.data.shape)
    replace(brain.scan, data=noise * np.where(brain.scan.bvals, 1, 3)).save(study / "j.nii")
    shutil.copy(study / "a_mask.nii", study / "j_mask.nii")
    assert run(study, "none", order="ajb") == 2 and "j.nii: it has no" in capsys.readouterr().err
    assert run(study, "none", "--voxel-size", 0.01) == 2 and not (study / "none").exists()
    (mine := study / "none/rounds/1/mine.npz").parent.mkdir(parents=True), mine.touch()
    assert run(study, "none", "--force") == 2 and mine.exists()


def test_damaged_work_is_named_or_done_again_and_only_our_files_go(study, capsys):
    out = shutil.copytree(study / "out", study / "fewer")
    (out / "rounds").mkdir()
    for mine in (theirs := [out / "rounds/.notes", out / "c/notes.txt"]):
        mine.write_text("mine")
    assert run(study, "fewer", "--force", "--one-round", order="ab") == 0
    (out / "rounds/plan.json").write_text("")
    assert run(study, "fewer", order="ab") == 2 and "plan.json: is" in capsys.readouterr().err
    assert run(study, "fewer", "--force", "--one-round", order="ab") == 0
    (out / "rounds/1/a.npz").touch()
    assert run(study, "fewer", order="ab") == 0
    assert [*(out / "rounds").iterdir(), *(out / "c").iterdir()] == theirs
    shutil.copytree(study / "out/c", out / "d")
    assert run(study, "fewer", "--force", order="ab") == 2
    assert "d: would pass for" in capsys.readouterr().err


def test_rounds_of_format_1_go_on(study, capsys):
    assert run(study, "old", "--one-round") == 0
    ends = (".nii", "_mask.nii", ".bval", ".bvec")
    facts = {name: [(study / f"{name}{end}").stat() for end in ends] for name in NAMES}
    scans = {
        name: [50.0, False, *(x for file in own for x in (file.st_size, int(file.st_mtime)))]
        for name, own in facts.items()
    }
    plan = {"format": 1, "voxel_size": None, "scans": scans}
    (study / "old/rounds/plan.json").write_text(json.dumps(plan))
    assert run(study, "old", "--only", 1) == 0
    scans["a"][2] += 1
    (study / "old/rounds/plan.json").write_text(json.dumps(plan))
    assert run(study, "old", "--only", 2) == 2 and "differs" in capsys.readouterr().err


def test_the_report_lists_the_worst_first(study, browser, tmp_path):
    scans = {n: json.loads((study / "out" / n / "metrics.json").read_text()) for n in NAMES}
    scans["<i>odd"] = scans["a"] | {"after": scans["a"]["after"] | {"angle": 25}}
    template = load(study / "out/template.nii.gz", mask=study / "out/mask.nii.gz")
    save_template_report(template, scans, tmp_path / "r.html")
    page = browser.new_page(offline=True)
    page.goto((study / "out/report.html").as_uri())
    assert page.inner_text(".verdict strong") == "Good"
    page.goto((tmp_path / "r.html").as_uri())
    assert "For <i>odd, its fibres are 25° off" in page.inner_text(".verdict")
    listed = page.locator("table").last.locator("th").all_inner_texts()[1:]
    assert listed == sorted(scans, key=lambda name: -scans[name]["after"]["angle"])


def test_each_scan_gets_a_name_of_its_own():
    def names(*paths):
        return names_of([*map(Path, paths)])

    assert names("x/a.nii", "y/b.mif") == ["a", "b"]
    assert names("s/1/dwi.nii", "s/2/dwi.nii.gz") == ["1", "2"]
    assert names("1/a.nii", "2/a.nii", "2/b.nii") == ["1_a", "2_a", "2_b"]
    for paths in (("a.nii", "a.nii"), ("a.nii", "a.mif", "b.nii"), ("a.nii", "rounds.nii")):
        with pytest.raises(InputError, match="given twice"):
            names(*paths)
