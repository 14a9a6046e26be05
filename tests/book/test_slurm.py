"""The book's batch script, with stand-ins for Slurm's two programs that do as its manual says."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from dwigeom.models.storage import read_tensors

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[2] / "book/practice/train.sbatch"
RECIPE = """
format = 2
model = {name = "voxelmorph", channels = [4, 6], voxel_size = 8.0}
data = {source = "drawn", train = 1, validation = 1, test = 0}
training = {epochs = 150, learning_rate = 1e-3, validate_every = 20}
"""
STAND_INS = {
    "srun": 'while [[ $1 == --* ]]; do shift; done\n"$@" & echo $! > task\nwait $!',
    "scontrol": 'if [ "$1" = show ]; then echo localhost; else echo "$@" >> requests; fi',
}


@pytest.mark.skipif(sys.platform != "linux", reason="Slurm runs on Linux")
def test_a_job_near_its_limit_saves_and_queues_again_until_it_is_done(tmp_path):
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "my recipe.toml").write_text(RECIPE)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    settings = {"PATH": path, "DWIGEOM_CACHE": str(tmp_path), "SLURM_JOB_ID": "7"}
    settings |= {"SLURM_NTASKS": "1", "SLURM_CPUS_PER_TASK": "1"}
    options = {"cwd": tmp_path, "env": os.environ | settings}
    command, log = ["bash", SCRIPT, "my recipe.toml", "run"], tmp_path / "run/log.csv"

    def step():
        return read_tensors(tmp_path / "run/checkpoint.safetensors", "checkpoint")[1]["step"]

    with subprocess.Popen(command, **options) as job:
        while job.poll() is None and not (log.exists() and log.read_text().count("\n") > 2):
            time.sleep(0.005)
        os.kill(int((tmp_path / "task").read_text()), signal.SIGUSR1)
    assert 20 <= step() < 150 and (tmp_path / "requests").read_text() == "requeue 7\n"
    assert subprocess.run(command, **options).returncode == 0 and step() == 150
    assert subprocess.run([*command[:2], "no-such-recipe", "run"], **options).returncode == 2
    assert (tmp_path / "requests").read_text() == "requeue 7\n"
