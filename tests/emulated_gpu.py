"""Let a suite or a notebook run on an emulated GPU: a program that gives CPU tensors CUDA's rules.

There the Triton kernels are interpreted, voxel by voxel, and would take hours on a brain. So the
CPU's kernels stand in wherever a layer chooses the back end. `tests/ops` names it, on small images.
"""

import os

import torch

from dwigeom.ops import convolution


def is_emulated():
    return torch.cuda.is_available() and os.environ.get("TRITON_INTERPRET") == "1"


def spare_the_interpreter():
    if not is_emulated():
        return
    choose = convolution._choose

    def quickest(backend, device):
        is_slow = backend in ("auto", "mixed") and device.type == "cuda"
        return "cpu" if is_slow else choose(backend, device)

    convolution._choose = quickest
