"""No warning about an input is lost."""

import json
from dataclasses import replace
from html import escape

import numpy as np
import pytest

from dwigeom import load
from dwigeom.cli import main
from dwigeom.geometry import Grid
from dwigeom.io import save_deformation, save_image


@pytest.fixture
def files(brain, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = brain.scan
    scan.save("good.nii")
    replace(scan, data=0 * scan.data).save("blank.nii")
    replace(scan, data=scan.data * (np.arange(len(scan.bvals)) != 5)).save("<dark>.nii")
    save_deformation(
        "warp.nii", Grid(scan.data.shape, scan.affine).points().numpy() + 1, scan.affine
    )


def test_info_gives_a_verdict(files, capsys):
    for words, status, verdict in (
        ("good.nii --strict", 0, "good"),
        ("<dark>.nii", 0, "doubtful"),
        ("<dark>.nii --strict", 2, "doubtful"),
        ("<dark>.nii --strict --trust-volumes", 0, "good"),
        ("blank.nii", 0, "doubtful"),
        ("warp.nii", 2, "unusable"),
    ):
        assert main(["info", *words.split(), "--json"]) == status
        said = capsys.readouterr()
        facts = json.loads(said.out)
        assert facts["verdict"] == verdict and len(facts["warnings"]) == (verdict == "doubtful")
        assert all(warning in said.err for warning in facts["warnings"])
    main(["info", "<dark>.nii"])
    assert capsys.readouterr().out.endswith("verdict   doubtful: 1 warning\n")


def test_a_warning_reaches_every_result(files, tmp_path, capsys):
    words = ["register", "<dark>.nii", "good.nii", "-o", "out", "--transform", "rigid", "-q"]
    assert main([*words, "--strict"]) == 2 and not (tmp_path / "out").exists()
    assert main(words) == 0
    (warning,) = json.loads((tmp_path / "out/metrics.json").read_text())["warnings"]
    assert "volume 5" in warning and capsys.readouterr().err.count(warning) == 2
    assert len(load("out/warped.nii.gz", trust_volumes=True).bvals) == len(load("good.nii").bvals)
    assert main(["segment", "<dark>.nii", "-o", "labels.nii", "--report", "labels.html"]) == 0
    for report in ("out/report.html", "labels.html"):
        assert escape(warning) in (tmp_path / report).read_text()


def test_apply_finds_out_what_a_file_shows_and_asks_for_the_rest(files, brain, capsys):
    scan = brain.scan
    for image, status, expected in (
        (brain.tissue, 0, "as labels"),
        (1000 + brain.tissue.astype("f4") * 1.000001, 0, "as labels"),
        (0.7 * scan.mask.astype("f4"), 0, "as labels"),
        (np.stack([brain.tissue == 9, *(brain.tissue == k for k in range(8))], -1), 0, "as labels"),
        ((1000 * scan.b0 / scan.b0.max()).astype("i2"), 0, "as plain"),
        ((50 * scan.b0 / scan.b0.max()).astype("u1"), 0, "as plain"),
        (1e-6 * scan.b0, 0, "as plain"),
        (scan.data[..., :5], 0, "as plain"),
        (scan.data[..., :3], 2, "--kind"),
        (scan.data[..., :6], 2, "--kind"),
        (scan.data, 2, "no gradient table"),
    ):
        save_image("a.nii", image, scan.affine)
        words = ["apply", "a.nii", "warp.nii", "-o", "b.nii", "--force", "--strict"]
        assert main(words) == status and expected in "".join(capsys.readouterr())
        assert main([*words, "--kind", "plain"]) == 0
