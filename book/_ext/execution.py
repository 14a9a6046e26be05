"""Run the chapters side by side, keep their cached output fresh, and fail on a cell's stderr."""

import hashlib
import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib import import_module, metadata
from pathlib import Path

import nbformat
from docutils import nodes
from jupyter_cache import get_cache
from jupyter_cache.base import CacheBundleIn
from myst_nb.core.read import read_myst_markdown_notebook
from nbclient import NotebookClient
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import dwigeom
from dwigeom.datasets.real import sample_folder

logger = logging.getLogger(__name__)


def fingerprint(*folders: Path) -> str:
    """Hash what a chapter's output depends on besides its own cells."""
    try:
        source = str(sample_folder())
    except ConnectionError:
        source = "simulated"
    settings = sorted(item for item in os.environ.items() if item[0].startswith("DWIGEOM_"))
    packages = sorted({f"{found.name} {found.version}" for found in metadata.distributions()})
    digest = hashlib.sha256(repr((source, settings, packages)).encode())
    for path in sorted(path for folder in folders for path in folder.rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()[:16]


def prepare(app: Sphinx, config: Config) -> None:
    caches = Path(app.outdir).parent / ".jupyter_cache"
    cache = caches / fingerprint(Path(dwigeom.__file__).parent)
    if not cache.exists():
        shutil.rmtree(caches, ignore_errors=True)
    config.nb_execution_cache_path = str(cache)
    # Otherwise a "python3" kernel in the user's home folder can win over this environment's.
    os.environ["JUPYTER_PATH"] = str(Path(sys.prefix, "share", "jupyter"))
    # Matplotlib announces its first search for fonts on stderr, so no cell should be the first.
    import_module("matplotlib.font_manager")


def execute_ahead(app: Sphinx, env: BuildEnvironment, pages: list[str]) -> None:
    """Fill the cache two chapters at a time, which is far quicker than two threads for one.

    A chapter that fails is left out of it, for MyST-NB to run again and report.
    """
    cores = int(os.environ.get("OMP_NUM_THREADS") or os.cpu_count() or 1)
    on_gpu = os.environ.get("DWIGEOM_PROFILE") in ("gpu", "full")  # which is not for sharing
    if cores < 2 or on_gpu:
        return
    cache, waiting = get_cache(env.mystnb_config.execution_cache_path), {}
    for path in (Path(env.doc2path(page)) for page in pages):
        text = path.read_text("utf-8")
        if "{code-cell}" in text and "execution_mode: force" not in text:
            notebook = read_myst_markdown_notebook(text, add_source_map=True, path=path)
            try:
                cache.match_cache_notebook(notebook)
            except KeyError:
                waiting[path] = notebook

    def execute(path: Path) -> float:
        start, threads = time.perf_counter(), {"OMP_NUM_THREADS": str(cores // 2)}
        with tempfile.TemporaryDirectory() as folder:
            client = NotebookClient(waiting[path], timeout=None, record_timing=False)
            client.execute(cwd=folder, env={**os.environ, **threads})
        return time.perf_counter() - start

    # Those that train go first, so that no long one is left to run alone at the end.
    order = sorted(waiting, key=lambda path: "dwigeom.train(" not in path.read_text("utf-8"))
    with ThreadPoolExecutor(2) as pool:
        jobs = {pool.submit(execute, path): path for path in order}
        for job in as_completed(jobs):
            if not job.exception():
                path, facts = jobs[job], {"execution_seconds": job.result()}
                logger.info("Executed notebook %s in %.0f s", path.name, job.result())
                bundle = CacheBundleIn(waiting[path], str(path), data=facts)
                cache.cache_notebook_bundle(bundle, check_validity=False, overwrite=True)


def reread_all(app: Sphinx, env: BuildEnvironment, *changes: set[str]) -> set[str]:
    """Sphinx skips unchanged pages, which would let a failed chapter pass the second time."""
    return env.found_docs


def reject_stderr(app: Sphinx, doctree: nodes.document) -> None:
    """MyST-NB's own check passes over cells whose output is removed from the page."""
    page, config = app.env.docname, app.env.mystnb_config
    executed = app.env.nb_metadata.get(page, {}).get("exec_data", {})
    if not executed.get("succeeded") or executed["method"] != "cache":
        return
    source = nbformat.read(Path(config.output_folder, f"{page}.ipynb"), as_version=4)
    _, notebook = get_cache(config.execution_cache_path).merge_match_into_notebook(source)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                logger.warning("a cell wrote to stderr: %s", output.text, location=page)


def setup(app: Sphinx) -> None:
    app.connect("config-inited", prepare)
    app.connect("env-get-outdated", reread_all)
    app.connect("env-before-read-docs", execute_ahead)
    app.connect("doctree-read", reject_stderr)
