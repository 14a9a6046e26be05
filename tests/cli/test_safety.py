"""Real processes that are stopped, run out of room, or share a cache."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from dwigeom import load
from dwigeom.io import save_image

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and limits"),
]

# The command, but that it stops for good half way through writing its image.
STALLING = """
import sys, time
from dwigeom import cli
from dwigeom.io import nifti

def stall(stream, *_):
    stream.write(bytes(1000))
    stream.flush()
    print("writing", flush=True)
    time.sleep(600)

nifti.write_header = stall
cli.run()
"""


@pytest.fixture
def words(tmp_path, brain):
    """An `apply` that replaces an earlier result."""
    save_image(tmp_path / "b0.nii", brain.scan.b0, brain.scan.affine)
    save_image(tmp_path / "warp.nii", np.stack(np.indices((40, 40, 40), "f4"), -1) - 20, np.eye(4))
    (tmp_path / "out").mkdir()
    (tmp_path / "out/a.nii").write_text("earlier")
    return [
        "apply",
        tmp_path / "b0.nii",
        tmp_path / "warp.nii",
        "-o",
        tmp_path / "out/a.nii",
        "--force",
    ]


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_command_leaves_the_earlier_result(words, tmp_path, stop):
    with subprocess.Popen(
        [sys.executable, "-c", STALLING, *words], stdout=subprocess.PIPE
    ) as child:
        assert b"writing\n" in child.stdout
        child.send_signal(stop)
        assert child.wait() == (130 if stop == signal.SIGTERM else -9)
    assert [path.name for path in (tmp_path / "out").rglob("*.nii")] == ["a.nii"]
    if stop == signal.SIGKILL:  # it could not tidy up, so the next write does
        save_image(tmp_path / "out/b.nii", np.zeros((1, 1, 1)), np.eye(4))
        (tmp_path / "out/b.nii").unlink()
    left = {".a.nii.lock": ""} if stop == signal.SIGKILL else {}
    assert contents(tmp_path / "out") == {"a.nii": "earlier", **left}


def test_running_out_of_room_leaves_the_earlier_result(words, tmp_path):
    code = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (9999, 9999)); "
    code += "import dwigeom.cli as c; c.run()"
    done = subprocess.run(
        [sys.executable, "-B", "-c", code, *words], capture_output=True, text=True
    )
    assert done.returncode == 2 and "a.nii: File too large" in done.stderr
    assert contents(tmp_path / "out") == {"a.nii": "earlier"}


def test_running_out_of_room_stops_the_threads_that_compress(tmp_path):
    code = """
import resource, sys, numpy as np
from concurrent.futures import ThreadPoolExecutor
from dwigeom.io import save_image

resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, 2**21))
values = np.random.default_rng(0).random((128, 128, 256))
ThreadPoolExecutor().submit(save_image, sys.argv[1], values, np.eye(4)).result()
"""
    (tmp_path / "a.nii.gz").write_text("earlier")
    command = [sys.executable, "-B", "-c", code, tmp_path / "a.nii.gz"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "File too large" in done.stderr
    assert contents(tmp_path) == {"a.nii.gz": "earlier"}


def test_two_processes_share_the_cache(tmp_path):
    code = """
from dwigeom import tasks

recipe = tasks.load_recipe("voxelmorph-quick")
task = tasks.open_task(recipe.changed(model={"voxel_size": 8}, data={"source": "drawn"}))
print(flush=True), input()
print(task.prepared.scan(task.cohort.train[0]).data.sum())
"""
    options = {"env": {**os.environ, "DWIGEOM_CACHE": str(tmp_path)}, "text": True}
    children = [
        subprocess.Popen([sys.executable, "-c", code], stdin=-1, stdout=-1, **options) for _ in "ab"
    ]
    for child in children:
        child.stdout.readline()
    for child in children:  # both start at once
        print(file=child.stdin, flush=True)
    first, second = (float(child.communicate()[0]) for child in children)
    assert first == second > 0
    assert [path.suffix for path in (tmp_path / "prepared").iterdir()] == [".npz"] * 2


@pytest.mark.parametrize(
    "line",
    [
        "info HUGE",
        "segment dwi.nii --mask HUGE -o a.nii",
        "register dwi.nii dwi.nii --fixed-mask HUGE -o out",
        "register dwi.nii dwi.nii --moving-grad long.b -o out",
        "apply dwi.nii HUGE -o a.nii",
        "apply HUGE warp.nii -o a.nii",
        "template dwi.nii HUGE -o out",
        "train my-scan --data dwi.nii --labels HUGE -o out",
    ],
)
def test_what_is_beyond_the_limits_is_refused_before_torch_is_imported(brain, tmp_path, line):
    brain.scan.save(tmp_path / "dwi.nii")
    save_image(tmp_path / "warp.nii", np.zeros((2, 2, 2, 3)), np.eye(4))
    brain.scan.save(huge := tmp_path / "huge.mif")
    assert load(huge).data.shape[0] == 34
    huge.write_bytes(huge.read_bytes().replace(b"dim: 34", b"dim: 3400000"))
    (tmp_path / "long.b").write_text("0 0 0 0\n" * 200_000)
    code = "import sys, dwigeom.cli as c; print(c.main(sys.argv[1:]), 'torch' in sys.modules)"
    words = [sys.executable, "-c", code, *line.replace("HUGE", "huge.mif").split()]
    done = subprocess.run(words, capture_output=True, text=True, cwd=tmp_path)
    assert done.stdout == "2 False\n" and ("limit" in done.stderr or "too large" in done.stderr)
