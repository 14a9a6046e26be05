"""`mvc` and `mvvs`: their checks, their choice of back end, and their torch operators."""

import os
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, library

from dwigeom.geometry.conventions import check_choice, widened
from dwigeom.ops import reference

_BACKENDS = ("auto", "reference", "cpu", "cuda", "mixed")
_HAS_TRITON = bool(find_spec("triton"))


def mvc(
    x: Tensor, weight: Tensor, stride: int = 1, padding: int = 0, backend: str = "auto"
) -> Tensor:
    """Convolve an image of points on a sphere: Exp_y(Σ w·Log_y x), over channels and a window.

    This is the manifold-valued convolution of Bouza, Yang and Vemuri, Section 2. For output
    channel o, the base y is the window's middle voxel in input channel o mod C_in. Each voxel is
    first scaled to length 1. An empty one, and the padding, is the uniform point.

    The work is done in float32 or float64, also under autocast. A derivative in forward mode, or
    with `create_graph=True` for a second derivative, comes from "reference" and needs its memory.

    Args:
        x: (B, C_in, D, H, W, M).
        weight: (C_out, C_in, k, k, k), with k odd.
        stride: the step between windows.
        padding: voxels added at each face.
        backend: "reference", "cpu", "cuda", or "auto" for the fastest on the device of `x`.
            "mixed" is "cuda" with coarser products, for training in mixed precision.

    Returns:
        Unit vectors (B, C_out, D′, H′, W′, M) in the dtype of `x`, where
        D′ = ⌊(D + 2·padding − k)/stride⌋ + 1.

    Examples:
        >>> x = torch.rand(1, 2, 5, 5, 5, 45)
        >>> mvc(x, torch.randn(4, 2, 3, 3, 3), stride=2, padding=1, backend="reference").shape
        torch.Size([1, 4, 3, 3, 3, 45])
    """
    return _convolve(x, [weight], stride, padding, backend)


def mvvs(
    x: Tensor,
    weight: Tensor,
    left: Tensor,
    right: Tensor,
    stride: int = 1,
    padding: int = 0,
    backend: str = "auto",
) -> Tensor:
    """Apply the second-order Volterra series: Exp_y(T(weight) + Σᵣ T(leftᵣ) ⊙ T(rightᵣ)).

    T(w) = Σ w·Log_y x is the sum in `mvc`. The product ⊙ is taken entry by entry, and projected
    back onto the tangent space. This is the double sum of Bouza, Yang and Vemuri, Section 2,
    with the kernel Σᵣ leftᵣ ⊗ rightᵣ. If both factors are zero, so are their gradients.

    Args:
        x: (B, C_in, D, H, W, M).
        weight: (C_out, C_in, k, k, k), with k odd.
        left: (rank, C_out, C_in, k, k, k), or for rank 1 shaped like `weight`.
        right: shaped like `left`.
        stride: the step between windows.
        padding: voxels added at each face.
        backend: as in `mvc`.

    Returns:
        Unit vectors (B, C_out, D′, H′, W′, M), as in `mvc`.

    Examples:
        >>> x, weights = torch.rand(1, 2, 5, 5, 5, 45), torch.randn(3, 4, 2, 3, 3, 3)
        >>> mvvs(x, *weights, backend="reference").shape
        torch.Size([1, 4, 3, 3, 3, 45])
    """
    if left.shape != right.shape or weight.shape not in (left.shape, left.shape[1:]):
        raise ValueError(
            f"left {tuple(left.shape)} and right {tuple(right.shape)} must both be shaped like "
            f"weight {tuple(weight.shape)}, with or without a first axis for the rank"
        )
    return _convolve(x, [weight, left, right], stride, padding, backend)


def _convolve(x: Tensor, kernels: list[Tensor], stride: int, padding: int, backend: str) -> Tensor:
    shape, kernel = tuple(x.shape), tuple(kernels[0].shape)
    if len(shape) != 6 or 0 in shape[1:]:
        raise ValueError(f"x must be (B, C_in, D, H, W, M), not {shape}")
    k = kernel[-1] if kernel else 0
    if kernel[1:] != (shape[1], k, k, k) or k % 2 == 0 or not kernel[0]:
        raise ValueError(f"weight must be (C_out, {shape[1]}, k, k, k) with k odd, not {kernel}")
    if not (isinstance(stride, int) and isinstance(padding, int) and stride > 0 <= padding):
        raise ValueError(
            f"stride must be a whole number from 1, and padding one from 0: not {stride}, {padding}"
        )
    if min(shape[2:5]) + 2 * padding < k:
        raise ValueError(f"a kernel of {k} does not fit in {shape[2:5]} with padding {padding}")
    for tensor in x, *kernels:
        if not tensor.is_floating_point() or tensor.device != x.device:
            raise ValueError(
                "x and the weights must be floating point and on one device, "
                f"but x is on {x.device} and one of them is {tensor.dtype} on {tensor.device}"
            )
    # Half precision cannot resolve a small angle from its cosine.
    points, backend = widened(x), _choose(backend, x.device)
    weights = torch.cat([w.to(points).reshape(-1, *kernel) for w in kernels])
    arguments = points, weights, stride, padding
    # In forward mode, where unpacking makes a view, torch takes an operator's derivative as zero.
    if backend == "reference" or torch.autograd.forward_ad.unpack_dual(x).primal is not x:
        return reference.forward(*arguments).to(x.dtype)
    return torch.ops.dwigeom.fused_forward(*arguments, backend).to(x.dtype)


def _choose(backend: str, device: torch.device) -> str:
    check_choice("backend", backend, _BACKENDS)
    home = "cuda" if backend == "mixed" else backend
    if home == "auto":
        return device.type if device.type in _BACKENDS else "reference"
    if home == "cuda" and not _HAS_TRITON:
        raise ImportError("the cuda back end needs Triton: pip install triton")
    interpreted = home == "cuda" and os.environ.get("TRITON_INTERPRET") == "1"
    if home not in ("reference", device.type) and not interpreted:
        raise ValueError(f"the {backend} back end cannot take tensors on {device}")
    return backend


def _function(backend: str, name: str) -> Callable[..., Any]:
    """Return a back end's "forward" or "backward". numba and Triton are slow to import."""
    if backend == "mixed":
        return partial(_function("cuda", name), mixed=True)
    return getattr(import_module(f"dwigeom.ops.{backend}"), name)


@cache
@torch.inference_mode(False)
@torch.no_grad()
def _checked(
    backend: str, device: torch.device, dtype: torch.dtype, size: int, *widths: int
) -> str:
    """Return the back end, or "reference" if the GPU's kernels differ from that on a small image.

    Each width of layer compiles its own. Only an operator calls this, so no tensor is fake.
    """
    if backend == "cpu":
        return backend
    (_, outputs, inputs), generator = widths, torch.Generator().manual_seed(0)
    grad, x, weights = (
        torch.rand(shape, generator=generator, device="cpu").to(device, dtype)
        for shape in [(1, outputs, 1, 1, 2, size), (1, inputs, 2, 1, 3, size), (*widths, 3, 3, 3)]
    )
    arguments = x, (weights - 0.5) / (27 * inputs) ** 0.5, 2, 1

    def results(name: str) -> list[Tensor]:
        backward = partial(_function(name, "backward"), grad, *arguments)
        return [_function(name, "forward")(*arguments), *backward(True), backward(False)[1]]

    try:
        # The hooks hide this from activation checkpointing, which would expect it a second time.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            wanted, slack = results("reference"), 1e-2 if backend == "mixed" else 1e-4
        torch.testing.assert_close(results(backend), wanted, atol=slack, rtol=10 * slack)
    except Exception as error:  # Triton's failures to import, compile or launch share no class
        warnings.warn(
            f"dwigeom's CUDA kernels failed their check on {device}, so the reference is used, "
            f"which is slower and needs far more memory: {error!r}",
            RuntimeWarning,
            stacklevel=2,
        )
        return "reference"
    return backend


def _kernel(backend: str, name: str, x: Tensor, weights: Tensor) -> Callable[..., Any]:
    return _function(_checked(backend, x.device, x.dtype, x.shape[5], *weights.shape[:3]), name)


def fused_forward(x: Tensor, weights: Tensor, stride: int, padding: int, backend: str) -> Tensor:
    return _kernel(backend, "forward", x, weights)(x.contiguous(), weights, stride, padding)


def fused_backward(
    grad: Tensor, x: Tensor, weights: Tensor, stride: int, padding: int, needs_x: bool, backend: str
) -> tuple[Tensor, Tensor]:
    backward = _kernel(backend, "backward", x, weights)
    d_x, d_weights = backward(grad.contiguous(), x.contiguous(), weights, stride, padding, needs_x)
    return d_x if needs_x else x.new_empty(0), d_weights


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, weights, *ctx.options, ctx.backend = inputs
    ctx.save_for_backward(x, weights)


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    arguments: list[Any] = [grad, *ctx.saved_tensors, *ctx.options, ctx.needs_input_grad[0]]
    if torch.is_grad_enabled():  # a second derivative may follow, and the kernels have none
        gradients = reference.backward(*arguments)
    else:
        gradients = torch.ops.dwigeom.fused_backward(*arguments, ctx.backend)
    return *gradients, None, None, None


# `torch.library.custom_op` would import torch's compiler, and add seconds to every command.
for _operator in mvc, mvvs, fused_forward, fused_backward:
    _name = f"dwigeom::{_operator.__name__}"
    library.define(_name, library.infer_schema(_operator, mutates_args=()))
    library.impl(
        _name, "CompositeImplicitAutograd" if _operator in (mvc, mvvs) else "default", _operator
    )
library.register_autograd("dwigeom::fused_forward", _gradients, setup_context=_save)
library.register_fake(
    "dwigeom::fused_forward", lambda x, *rest: x.new_empty(reference.output_shape(x, *rest[:3]))
)
library.register_fake(
    "dwigeom::fused_backward",
    lambda _, x, weights, *rest: (
        x.new_empty(x.shape if rest[2] else 0),
        x.new_empty(weights.shape),
    ),
)
