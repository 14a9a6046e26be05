"""Compiling Triton's kernels for a GPU that is not there."""

import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas


def kernels(call, architecture):
    """Compile the kernels that `call` launches, and run none. Give it tensors on "meta"."""
    found, run = [], triton.JITFunction.run
    gpu = SimpleNamespace(
        get_current_device=lambda: architecture,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )

    def compile_only(function, *values, grid, warmup, **named):
        found.append(run(function, *values, grid=grid, warmup=True, **named))

    with (
        patch.object(triton.JITFunction, "run", compile_only),
        patch.object(triton.runtime.driver, "_active", gpu),
    ):
        call()
    return found


def spilt_bytes(kernel):
    ptx, ptxas = kernel.asm["ptx"], get_ptxas(kernel.metadata.target.arch).path
    target = re.findall(r"\.target (\w+)", ptx)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel").write_text(ptx)
        words = [ptxas, "-v", f"-arch={target}", "kernel"]
        report = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=True)
    return max(map(int, re.findall(r"(\d+) bytes spill stores", report.stderr)))
