"""What Triton kernels would execute on a GPU, read from their machine code. It takes no GPU.

A count is the instructions of a kernel's one main loop times its trips, and all others once. It
takes every branch, and would count an unrolled loop too often, so it is an upper bound.
"""

import inspect
import math
import re
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import triton
from triton.backends.compiler import GPUTarget
from triton.backends.nvidia.compiler import get_ptxas

_LINE = re.compile(r"^\s+/\*([0-9a-f]{4,})\*/\s+(@!?U?P\d+ )?\s*([A-Z][\w.]*)(.*?);", re.MULTILINE)
_GLOBAL = ("LDG", "STG", "RED", "ATOMG")
_SHORT = 64  # instructions; shorter loops are the slow paths of sin and cos, for huge angles


class Launch(NamedTuple):
    name: str
    arguments: dict[str, Any]
    warps: int  # in the whole grid
    kernel: Any


def launches(call: Callable[[], object], architecture: int = 80) -> list[Launch]:
    """Compile the kernels that `call` launches, and run none. Give it tensors on "meta"."""
    found, run = [], triton.JITFunction.run
    gpu = SimpleNamespace(
        get_current_device=lambda: architecture,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )

    def compile_only(function: Any, *values: Any, grid: Any, warmup: bool, **named: Any) -> None:
        kernel = run(function, *values, grid=grid, warmup=True, **named)
        arguments = dict(zip(inspect.signature(function.fn).parameters, values, strict=False))
        warps = math.prod(grid) * kernel.metadata.num_warps
        found.append(Launch(kernel.name, arguments | named, warps, kernel))

    with (
        patch.object(triton.JITFunction, "run", compile_only),
        patch.object(triton.runtime.driver, "_active", gpu),
    ):
        call()
    return found


def _tool(*command: str, source: bytes) -> subprocess.CompletedProcess[str]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel").write_bytes(source)
        words = [*command, "kernel"]
        return subprocess.run(words, cwd=folder, capture_output=True, text=True, check=True)


@cache
def resources(kernel: Any) -> dict[str, int]:
    """Return a thread's registers, the bytes that spill from them, and the shared memory."""
    ptx, ptxas = kernel.asm["ptx"], get_ptxas(kernel.metadata.target.arch).path
    target = re.findall(r"\.target (\w+)", ptx)[0]
    report = _tool(ptxas, "-v", f"-arch={target}", source=ptx.encode()).stderr
    return {
        "registers": int(re.findall(r"Used (\d+) registers", report)[0]),
        "spilt_bytes": max(map(int, re.findall(r"(\d+) bytes spill stores", report))),
        "shared_bytes": kernel.metadata.shared,
    }


@cache
def _sections(kernel: Any) -> tuple[list[str], list[list[str]]]:
    """Return the operations outside the main loops, and those of each main loop."""
    text = _tool(triton.knobs.nvidia.cuobjdump.path, "-sass", source=kernel.asm["cubin"]).stdout
    lines = _LINE.findall(text)
    # Subroutines for rare operands, and padding, follow the last exit.
    lines = lines[: 1 + max(n for n, line in enumerate(lines) if line[2] == "EXIT")]
    names, starts = [line[2] for line in lines], [int(line[0], 16) for line in lines]
    loops, outside = [], dict(enumerate(names))
    for end, (_, _, name, operands) in enumerate(lines):
        if name.startswith("BRA") and (to := int(operands.split()[-1], 16)) < starts[end]:
            body = range(starts.index(to), end + 1)
            if len(body) > _SHORT:
                loops.append([outside.pop(n) for n in body])  # fails if loops are nested
    return list(outside.values()), loops


def _bytes(operation: str) -> int:
    """Return what one warp asks of global memory with an operation, if all its lanes are live."""
    if not operation.startswith(_GLOBAL) or operation.startswith(("REDUX", "LDGDEPBAR")):
        return 0
    return 32 * (16 if ".128" in operation else 8 if "64" in operation else 4)


def executed(launch: Launch, trips: float) -> dict[str, float]:
    """Count the warp instructions of a launch, given the mean `trips` of its main loops."""
    outside, loops = _sections(launch.kernel)
    if bool(loops) != bool(trips):
        raise ValueError(f"{launch.name} has {len(loops)} main loops, for {trips} trips")
    inside = [operation for loop in loops for operation in loop]
    prices: dict[str, Callable[[str], int]] = {
        "instructions": lambda _: 1,
        "tensor_core": lambda name: name.startswith(("HMMA", "HGMMA")),
        "shuffles": lambda name: name.startswith("SHFL"),
        "bytes": _bytes,
    }
    return {
        key: launch.warps * (sum(map(price, outside)) + trips * sum(map(price, inside)))
        for key, price in prices.items()
    }
