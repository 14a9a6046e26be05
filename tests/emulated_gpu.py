"""Let a suite or a notebook run on an emulated GPU: a program that gives CPU tensors CUDA's rules.

There the Triton kernels are interpreted, voxel by voxel, and would take hours on a brain. So the
CPU's kernels stand in wherever no back end is named. `tests/ops` names it, on small images.
"""

import os

import torch

from dwigeom.ops import convolution


def spare_the_interpreter():
    if not (torch.cuda.is_available() and os.environ.get("TRITON_INTERPRET") == "1"):
        return
    choose = convolution._choose

    def quickest(backend, device):
        return "cpu" if (backend, device.type) == ("auto", "cuda") else choose(backend, device)

    convolution._choose = quickest
