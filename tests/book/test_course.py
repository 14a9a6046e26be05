"""The book as a course: its exercises, its notebooks, and its map to the code."""

import re
import runpy
import subprocess
import sys
from functools import reduce
from pathlib import Path

import pytest

import dwigeom

pytestmark = pytest.mark.slow

jupytext = pytest.importorskip("jupytext")
nbformat = pytest.importorskip("nbformat")
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(ROOT / "book/_ext/notebooks.py")


@pytest.fixture(scope="module")
def written(script, tmp_path_factory):
    script["main"](folder := tmp_path_factory.mktemp("notebooks"))
    return folder


def test_each_exercise_has_a_solution_and_each_stub_a_check(script):
    chapters = [p for p in script["CHAPTERS"] if "\n## Exercises" in p.read_text("utf-8")]
    assert len(chapters) >= 20
    for path in chapters:
        cells = [cell for cell in jupytext.read(path).cells if cell.cell_type == "code"]
        roles = [{"stub", "check", "solution"} & set(c.metadata.get("tags", [])) for c in cells]
        order = " ".join(role for found in roles for role in found) + " "
        assert re.fullmatch("((stub check )?solution ){3,}", order) and order.count("stub") > 1, (
            path
        )
        for n in (n for n, role in enumerate(roles) if role == {"check"}):
            assert f"assert {cells[n].source.splitlines()[-1]}" in cells[n + 1].source, path


def test_students_get_no_solution_and_need_none(written):
    for path in (written / "student").rglob("*.ipynb"):
        other = written / "teacher" / path.relative_to(written / "student")
        student, teacher = (nbformat.read(p, 4).cells for p in (path, other))
        assert [cell.source for cell in student if cell.source != "# Your answer"] == [
            cell.source for cell in teacher if not cell.source.startswith("# Solution")
        ]
        prose = "\n".join(cell.source for cell in student if cell.cell_type == "markdown")
        damage = r"\{[a-z:]+\}`.*|:::.*|```\{.*|\]\([^)]*\.md.*|\$\$ \(.*|Figure Figure"
        assert not re.findall(damage, prose), path
    undefined = [sys.executable, "-m", "ruff", "check", "--isolated", "--no-cache", "--select=F821"]
    subprocess.run([*undefined, written / "student"], check=True)


def test_an_edited_notebook_is_kept(script, written):
    path = written / "teacher/geometry/scans.ipynb"
    whole = path.read_text("utf-8")
    path.write_text(mine := whole.replace("import torch", "import torch  # mine"), "utf-8")
    script["write"](written / "teacher", True)
    assert path.read_text("utf-8") == mine != whole
    path.write_text(whole, "utf-8")


def test_the_first_cell_installs_from_the_source_and_only_if_needed(written, tmp_path, monkeypatch):
    cell, calls = nbformat.read(written / "student/geometry/scans.ipynb", 4).cells[0].source, []
    monkeypatch.setattr(subprocess, "check_call", lambda words: calls.append(str(words[-1])))
    monkeypatch.chdir(tmp_path)
    exec(cell)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setenv("DWIGEOM_SOURCE", "dwigeom")
    with pytest.raises(FileNotFoundError):  # so a bare name never reaches a package index
        exec(cell, {})
    monkeypatch.setenv("DWIGEOM_SOURCE", "git+file:///clone")
    exec(cell, {})
    assert calls == ["git+file:///clone"]


def test_launch_links_come_with_an_address(script, monkeypatch):
    chapter, links = ROOT / "book/geometry/scans.md", script["links"]
    for url, count in (("", 0), ("https://github.com/lab/book.git", 2)):
        settings = {"url": url, "branch": "pages"}
        monkeypatch.setitem(links.__globals__, "repository", lambda found=settings: found)
        assert sum("/lab/book/" in address for address in links(chapter).values()) == count


def test_the_map_from_the_papers_names_what_exists():
    rows = [
        line.split("|")
        for line in (ROOT / "book/reference/papers.md").read_text("utf-8").splitlines()
        if ".py`" in line
    ]
    assert len(rows) > 30
    for _, _, ours, check, *_ in rows:
        for name in set(re.findall("`(.*?)`", ours)) - set(dwigeom.models.names()):
            assert callable(reduce(getattr, name.removeprefix("dwigeom.").split("."), dwigeom))
        file, *test = re.findall("`(.*?)`", check)
        text = (ROOT / ("tests" if test else "") / file).read_text("utf-8")
        assert f"def {test[0] if test else 'main'}(" in text
