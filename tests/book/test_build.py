"""The book's own configuration must reject a bad chapter, and never reuse stale output."""

import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("jupyter_book")

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
CHAPTER = """---
jupytext: {text_representation: {extension: .md, format_name: myst}}
kernelspec: {display_name: Python 3, name: python3}
---
# Page

```{code-cell} ipython3
:tags: [remove-cell]
import sys, warnings
warnings.warn(f"hidden in {sys.prefix}")
```
"""


@pytest.fixture(autouse=True)
def offline(tmp_path, monkeypatch):
    monkeypatch.setenv("DWIGEOM_OFFLINE", "1")
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path / "cache"))


def test_a_hidden_warning_fails_the_build_and_fails_it_again_from_the_cache(tmp_path):
    for folder in ("book/_ext", "book/_static"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for file in ("_config.yml", "book/references.bib"):
        shutil.copy(ROOT / file, tmp_path / file)
    (tmp_path / "_toc.yml").write_text("format: jb-book\nroot: page\n")
    (tmp_path / "page.md").write_text(CHAPTER)
    command = [Path(sys.executable).with_name("jupyter-book"), "build", ".", "-W", "--keep-going"]
    for route in ("Executed notebook", "Using cached notebook"):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert route in done.stdout
        assert done.returncode and f"hidden in {sys.prefix}" in done.stderr


def test_the_cache_key_follows_code_settings_and_the_sample(tmp_path, monkeypatch):
    fingerprint = runpy.run_path(ROOT / "book/_ext/execution.py")["fingerprint"]
    (tmp_path / "layer.py").write_text("width = 1")
    keys = [fingerprint(tmp_path), fingerprint(tmp_path)]
    (tmp_path / "layer.py").write_text("width = 2")
    keys.append(fingerprint(tmp_path))
    monkeypatch.setenv("DWIGEOM_PROFILE", "another")
    keys.append(fingerprint(tmp_path))
    (tmp_path / "cache/sample").mkdir(parents=True)
    keys.append(fingerprint(tmp_path))
    assert keys[0] == keys[1] and len(set(keys)) == 4
