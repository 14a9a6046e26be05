"""Fixtures for real scans and outside programs. A test that needs a missing one is skipped."""

import os
import shutil
import subprocess
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch

from dwigeom import InputError, datasets, register
from dwigeom.geometry import Grid, hemisphere, random_rotations
from dwigeom.io import Scan
from tests.emulated_gpu import spare_the_interpreter

if not torch.cuda.is_available():  # Triton reads this when it is imported
    os.environ["TRITON_INTERPRET"] = "1"

CHROMIUM_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--enable-unsafe-swiftshader",  # WebGL without a GPU
    "--no-first-run",
]


def pytest_collection_modifyitems(items):
    for item in items:
        model = item.callspec.params.get("name") if hasattr(item, "callspec") else None
        if model == "escnn" and not find_spec("escnn"):
            item.add_marker(pytest.mark.skip("escnn is not installed; run `make escnn`"))


def pytest_sessionstart():
    spare_the_interpreter()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def real_scans():
    """A folder of folders, each with dwi.nii.gz, dwi.bval, dwi.bvec and mask.nii.gz."""
    folder = os.environ.get("DWIGEOM_TEST_SCANS")
    if not folder:
        pytest.skip("DWIGEOM_TEST_SCANS is not set")
    assert Path(folder).is_dir(), f"DWIGEOM_TEST_SCANS names {folder}, which is not a folder"
    return Path(folder)


@pytest.fixture(scope="session")
def anatomy():
    """The twenty people, from the cache or a mirror: no test downloads them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DWIGEOM_OFFLINE", "1")
        try:
            return datasets.person(3, voxel_size=3.0)
        except InputError as error:
            if os.environ.get("DWIGEOM_MIRROR"):
                raise
            pytest.skip(str(error))


@pytest.fixture(scope="session")
def mrtrix():
    """`mrtrix("mrinfo", path, "-size")` runs that MRtrix3 command and returns what it printed."""
    if not shutil.which("mrinfo"):
        pytest.skip("MRtrix3 is not installed")

    def run(*words):
        done = subprocess.run([*map(str, words), "-quiet"], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, through Playwright."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("chromium is not on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)


@pytest.fixture(scope="session")
def oblique():
    """Make a tilted grid of unequal voxel sides about the origin; `hand` = −1 mirrors it."""

    def make(shape=(7, 8, 9), hand=1, seed=0, spacing=(1.5, 2.0, 2.5)):
        affine = np.eye(4)
        rotation = random_rotations(1, seed=seed, dtype=torch.float64)[0].numpy()
        affine[:3, :3] = rotation * spacing * [hand, 1, 1]
        affine[:3, 3] = affine[:3, :3] @ (1 - np.array(shape)) / 2
        return Grid(shape, affine)

    return make


@pytest.fixture(scope="session")
def tensor_scan():
    """Make the noiseless scan of tensors (3, 3) or (X, Y, Z, 3, 3), with two b = 0 volumes."""

    def make(grid, tensors, shells=((1000, 30),)):
        bvals = np.concatenate([[0, 0], *(np.full(count, b) for b, count in shells)])
        tables = (hemisphere(count, dtype=torch.float64) for _, count in shells)
        bvecs = np.concatenate([np.zeros((2, 3)), *(table.numpy() for table in tables)])
        decay = bvals * np.einsum("ni,...ij,nj->...n", bvecs, np.asarray(tensors), bvecs)
        data = np.full((*grid.shape, 1), 100) * np.exp(-decay)
        return Scan(data.astype(np.float32), grid.affine, bvals, bvecs)

    return make


@pytest.fixture(scope="session")
def brain():
    """A simulated subject at 5 mm."""
    return datasets.simulate(voxel_size=5.0)


@pytest.fixture(scope="session")
def twin(brain):
    """A deformed copy of `brain`, with other directions."""
    bvals, bvecs = datasets.gradient_table({1000: 20}, seed=1)
    return datasets.deformed_copy(brain, 1, bvals=bvals, bvecs=bvecs)


@pytest.fixture(scope="session")
def registered(brain, twin):
    return register(twin.scan, brain.scan)
