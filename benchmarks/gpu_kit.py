"""Carry the GPU check to a machine that has no network, no Jupyter, and only a scientific Python.

With no arguments this packs gpu-kit/kit.tar.xz: the packages that such a machine lacks, the real
sample, and the anatomy. There, `python -m benchmarks.gpu_kit STEP` unpacks it once, and runs that
step of `gpu_check`, with any of its options. That machine must have torch, Triton, NumPy, SciPy,
numba, e3nn, accelerate, safetensors, matplotlib, h5py, pytest, and what those depend on.
"""

import argparse
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from unittest.mock import patch

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
ARCHIVE, OPENED = ROOT / "gpu-kit" / "kit.tar.xz", ROOT / "_build" / "gpu-kit"
PYTHON, PLATFORMS = "3.12", ("manylinux_2_28_x86_64", "manylinux2014_x86_64")
# Of the library's dependencies, those that come with what that machine must have, and the others.
PRESENT = """torch filelock jinja2 numpy scipy numba llvmlite e3nn accelerate psutil safetensors
    tqdm matplotlib pillow"""
LIBRARY = """dipy trx-python deepdiff orderly-set nibabel isal pynrrd plotly pooch platformdirs
    tomli-w pydantic pydantic-core annotated-types typing-inspection typing-extensions
    charset-normalizer lazy-loader narwhals python-calamine"""
# The chapters show their results through IPython, which runs without its completer, jedi.
CHAPTERS = """ipython ipython-pygments-lexers matplotlib-inline traitlets prompt-toolkit wcwidth
    stack-data asttokens executing pure-eval pexpect ptyprocess"""
# The wheels' own tests, and their parts for Jupyter, would add 5 MB.
UNUSED = re.compile(r"/tests/|/labextension/|\.data/|widgetbundle")
MOST = 60e6  # bytes of the kit and the checkout together


def pack() -> None:
    from dwigeom.datasets import downloads, real
    from dwigeom.datasets.simulation import head
    from dwigeom.datasets.simulation.people import PEOPLE
    from dwigeom.io.atomic import atomic

    with tempfile.TemporaryDirectory() as scratch:
        kit, wheels = Path(scratch, "kit"), Path(scratch, "wheels")
        names = f"{LIBRARY} {CHAPTERS}".split()
        wanted = [f"--platform={name}" for name in PLATFORMS] + [f"--python-version={PYTHON}"]
        wanted += [f"{name}=={version(name)}" for name in names]
        download = ["download", "--quiet", "--no-deps", "--only-binary=:all:", f"--dest={wheels}"]
        subprocess.run([sys.executable, "-m", "pip", *download, *wanted], check=True)
        for wheel in wheels.iterdir():
            with zipfile.ZipFile(wheel) as files:
                needed = [name for name in files.namelist() if not UNUSED.search(name)]
                files.extractall(kit / "packages", needed)
        shutil.copytree(real.sample_folder(), kit / "cache" / "sample")
        for name in downloads.registry():
            if name.startswith(("hcp1065/", "ms-lesions/")):
                (kit / "cache" / name).parent.mkdir(exist_ok=True)
                shutil.copy(downloads.fetch(name), kit / "cache" / name)
        # A person's labels pack into a twentieth of what the person takes once matched.
        for index in range(PEOPLE):
            labels, grid = head._read_labels(index)
            np.savez(kit / f"labels-{index}.npz", labels=labels.numpy(), affine=grid.affine)
        with atomic(ARCHIVE) as path:
            shutil.make_archive(str(path).removesuffix(".tar.xz"), "xztar", kit)
    tracked = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True).split("\0")
    total = sum(path.stat().st_size for path in (ARCHIVE, *(ROOT / name for name in tracked)))
    print(f"{ARCHIVE}: {total / 1e6:.1f} MB with the checkout")
    sys.exit(total > MOST and f"that is over {MOST / 1e6:.0f} MB")


def match(index: int) -> None:
    """Put a person in the cache, from the labels that the kit brought."""
    import torch

    from dwigeom.datasets.simulation import head
    from dwigeom.geometry import Grid

    file = np.load(OPENED / f"labels-{index}.npz")
    labels = torch.from_numpy(file["labels"])
    torch.set_num_threads(1)
    with patch.object(head, "_read_labels", lambda _: (labels, Grid(labels.shape, file["affine"]))):
        head.head(index)


def run(words: list[str]) -> None:
    folders = [str(ROOT), str(OPENED / "packages")]
    sys.path[:0] = folders
    os.environ.update(PYTHONPATH=os.pathsep.join(folders), DWIGEOM_OFFLINE="1")
    os.environ["DWIGEOM_CACHE"] = str(OPENED / "cache")
    if not (ready := OPENED / "ready").exists():
        shutil.unpack_archive(ARCHIVE, OPENED)
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            list(pool.map(match, range(len(list(OPENED.glob("labels-*"))))))
        ready.touch()
    sys.exit(subprocess.call([sys.executable, "-m", "benchmarks.gpu_check", *words]))


def main() -> None:
    words = argparse.ArgumentParser(description=__doc__).parse_known_args()[1]
    run(words) if words else pack()


if __name__ == "__main__":
    main()
