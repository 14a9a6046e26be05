"""The kernels compile for other hardware than this."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


def compiled(architecture, groups, dtype="float32", mixed=False, **config):
    """Return the most bytes that a kernel of a 32→32 layer spills, and its atomic adds' width."""
    import torch
    from compiling import kernels, spilt_bytes

    from dwigeom.ops import cuda

    like = {"device": "meta", "dtype": getattr(torch, dtype)}
    x = torch.empty(1, 32, 8, 8, 8, 45, **like)
    weights, usual = torch.empty(groups, 32, 32, 3, 3, 3, **like), cuda.launch_config
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cuda, "launch_config", lambda *sizes: usual(*sizes) | config)
        found = kernels(lambda: cuda.forward(x, weights, 1, 1, mixed), architecture)
        found += kernels(lambda: cuda.backward(x, x, weights, 1, 1, True, mixed), architecture)
    (ptx,) = (kernel.asm["ptx"] for kernel in found if kernel.name == "window_gradient_kernel")
    return max(map(spilt_bytes, found)), 1 if "relaxed.add.f32" in ptx else 4


def test_registers_hardly_spill_and_atomic_adds_are_wide():
    pytest.importorskip("triton")
    settings = os.environ | {"TRITON_INTERPRET": "0"}
    done = subprocess.run([sys.executable, __file__], env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found.pop("too few threads")[0] > 256 > found.pop("mixed precision")[0]
    assert not any(spilt for spilt, _ in found.values()), found
    assert found["sm_90, 1 kernels"][1] == 4 > found["sm_80, 1 kernels"][1]


OTHER_WIDTH = """
import sys, pytest
from unittest.mock import patch
from numba import config
from llvmlite.binding import get_host_cpu_features

wide = "+avx512f" not in get_host_cpu_features().flatten()
with patch.object(config, "CPU_FEATURES", "+avx512f" if wide else "+avx2"):
    from dwigeom.ops import simd
assert simd.WIDTH == 8 + 8 * wide
sys.exit(pytest.main([sys.argv[1], "-k", "values_and_gradients and cpu and (shape0 or shape6)"]))
"""


def test_the_cpu_kernels_with_registers_of_the_other_width(tmp_path):
    command = [sys.executable, "-c", OTHER_WIDTH, Path(__file__).with_name("test_convolution.py")]
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert "2 passed" in done.stdout, done.stdout + done.stderr


if __name__ == "__main__":
    found = {f"sm_{sm}, {n} kernels": compiled(sm, n) for sm in (80, 90) for n in (1, 3)}
    found["mixed precision"] = compiled(80, 3, mixed=True)
    found["too few threads"] = compiled(80, 1, num_warps=1)
    print(json.dumps(found | {"double precision": compiled(80, 1, "float64")}))
