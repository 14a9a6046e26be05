"""The benchmarks take hours, so these check only that they start, and what they share."""

import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
FILES = sorted(ROOT.glob("benchmarks/**/[a-z]*.py"))


@pytest.fixture(autouse=True)
def _from_the_root(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_each_imports_and_a_script_gives_help(path, monkeypatch, capsys):
    names = runpy.run_path(str(path))
    if "main" in names:
        monkeypatch.setattr(sys, "argv", [path.name, "--help"])
        with pytest.raises(SystemExit, match="0"):
            names["main"]()
        assert " ".join(names["__doc__"].split()[:3]) in capsys.readouterr().out


def test_each_recorded_result_has_its_script():
    others = {"escnn", "quoted", "tables"}  # from a chapter, the papers, and `reproduce`
    recorded = {path.stem for path in ROOT.glob("dwigeom/recorded/*.json")}
    assert recorded - {path.stem for path in FILES} == others


def test_a_function_runs_as_a_process_and_other_programs_pay_for_no_torch(tmp_path):
    from benchmarks.common import harness, peers

    command = harness.as_command(peers.run_peer, "no such peer")
    command[1:1] = ["-X", "importtime"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "KeyError: 'no such peer'" in said
    assert "| nibabel" in re.sub(" +", " ", said) and not re.search(r"\btorch\b", said)


def test_deep_dice_counts_each_structure_that_the_reference_has_once():
    from benchmarks.common.scores import label_dice

    # The brain stem has 2/3, the left thalamus 1, and the reference has no right one.
    ours, theirs = np.array([16, 49, 10, 3]), np.array([16, 16, 10, 3])
    assert label_dice(ours, theirs) == pytest.approx(5 / 6)


def test_the_gpu_kit_carries_each_dependency_that_its_machine_lacks():
    from benchmarks import gpu_kit

    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    names = {re.match(r"[\w-]+", line)[0].lower() for line in wanted}
    assert names <= {*gpu_kit.LIBRARY.split(), *gpu_kit.PRESENT.split()}
