"""`mvc` and `mvvs`: their checks, their choice of back end, and their torch operators."""

import os
import warnings
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from dwigeom.ops import reference

_BACKENDS = ("auto", "reference", "cpu", "cuda", "mixed")
_TRITON = ("cuda", "mixed")


def mvc(
    x: Tensor, weight: Tensor, stride: int = 1, padding: int = 0, backend: str = "auto"
) -> Tensor:
    """Convolve an image of points on a sphere: Exp_y(Σ w·Log_y x), over channels and a window.

    For output channel o, the base y is the window's middle voxel in input channel o mod C_in.
    Each voxel is first scaled to length 1. An empty one, and the padding, is the uniform point.
    The fused back ends have first derivatives; only "reference" has higher ones.

    Args:
        x: (B, C_in, D, H, W, M).
        weight: (C_out, C_in, k, k, k), with k odd.
        stride: the step between windows.
        padding: voxels added at each face.
        backend: "reference", "cpu", "cuda", or "auto" for the fastest on the device of `x`.
            "mixed" is "cuda" with coarser products, for training in mixed precision.

    Returns:
        Unit vectors (B, C_out, D′, H′, W′, M), where D′ = ⌊(D + 2·padding − k)/stride⌋ + 1.

    >>> x = torch.rand(1, 2, 5, 5, 5, 45)
    >>> mvc(x, torch.randn(4, 2, 3, 3, 3), stride=2, padding=1, backend="reference").shape
    torch.Size([1, 4, 3, 3, 3, 45])
    """
    return _convolve(torch.ops.dwigeom.mvc, x, [weight], stride, padding, backend)


def mvvs(
    x: Tensor,
    weight: Tensor,
    left: Tensor,
    right: Tensor,
    stride: int = 1,
    padding: int = 0,
    backend: str = "auto",
) -> Tensor:
    """The second-order Volterra series: Exp_y(T(weight) + Σᵣ T(leftᵣ) ⊙ T(rightᵣ)).

    T(w) = Σ w·Log_y x is the sum in `mvc`, which also has the other arguments. The product ⊙ is
    taken entry by entry, and projected back onto the tangent space. This is the paper's double
    sum with the kernel Σᵣ leftᵣ ⊗ rightᵣ. `left` and `right` are (rank, C_out, C_in, k, k, k), or
    for rank 1 shaped like `weight`. If both are zero, so are their gradients.

    >>> x, weights = torch.rand(1, 2, 5, 5, 5, 45), torch.randn(3, 4, 2, 3, 3, 3)
    >>> mvvs(x, *weights, backend="reference").shape
    torch.Size([1, 4, 3, 3, 3, 45])
    """
    if left.shape != right.shape or left.ndim > 6 or left.shape[-5:] != weight.shape:
        raise ValueError(
            f"left {tuple(left.shape)} and right {tuple(right.shape)} must both be shaped like "
            f"weight {tuple(weight.shape)}, with or without a first axis for the rank"
        )
    return _convolve(torch.ops.dwigeom.mvvs, x, [weight, left, right], stride, padding, backend)


def _convolve(
    operator: Any, x: Tensor, weights: list[Tensor], stride: int, padding: int, backend: str
) -> Tensor:
    _check(x, weights, stride, padding)
    backend, dtype = _choose(backend, x.device), x.dtype
    # Half precision cannot resolve a small angle from its cosine.
    x, *weights = (t.to(torch.promote_types(dtype, torch.float32)) for t in (x, *weights))
    if backend in _TRITON:
        groups = sum(w.numel() for w in weights) // weights[0].numel()
        if not _cuda_works(backend, x.device, x.dtype, groups, *weights[0].shape[:2], x.shape[-1]):
            backend = "reference"
    if backend == "reference":
        return reference.convolve(x, _stack(weights), stride, padding).to(dtype)
    return operator(x, *weights, stride, padding, backend).to(dtype)


def _check(x: Tensor, weights: list[Tensor], stride: int, padding: int) -> None:
    shape, kernel = tuple(x.shape), tuple(weights[0].shape)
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
    for tensor in (x, *weights):
        if not tensor.is_floating_point() or tensor.device != x.device:
            raise ValueError(
                "x and the weights must be floating point and on one device, "
                f"but x is on {x.device} and one of them is {tensor.dtype} on {tensor.device}"
            )


def _stack(weights: list[Tensor]) -> Tensor:
    return torch.cat([w.reshape(-1, *weights[0].shape) for w in weights])


def _kernels(backend: str) -> Any:
    if backend == "mixed":
        passes = ((name, getattr(_kernels("cuda"), name)) for name in ("forward", "backward"))
        return SimpleNamespace(**{name: partial(run, mixed=True) for name, run in passes})
    return import_module(f"dwigeom.ops.{backend}")  # numba and Triton are slow to import


def _choose(backend: str, device: torch.device) -> str:
    if backend not in _BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(_BACKENDS)}, not {backend!r}")
    if backend in _TRITON and not find_spec("triton"):
        raise ImportError("the cuda back end needs Triton: pip install triton")
    if backend == "auto":
        backend = device.type if device.type in _BACKENDS else "reference"
    interpreted = backend in _TRITON and os.environ.get("TRITON_INTERPRET") == "1"
    home = "cuda" if backend in _TRITON else backend
    if home not in ("reference", device.type) and not interpreted:
        raise ValueError(f"the {backend} back end cannot take tensors on {device}")
    return backend


@cache
def _cuda_works(backend: str, device: torch.device, dtype: torch.dtype, *sizes: int) -> bool:
    """Compare the kernels with the reference on a small image. Each width compiles its own."""
    groups, outputs, inputs, size = sizes
    random, slack = torch.Generator().manual_seed(0), 1e-2 if backend == "mixed" else 1e-4
    shapes = (1, inputs, 2, 1, 3, size), (groups, outputs, inputs, 3, 3, 3)
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast("cuda", enabled=False),
            torch.autocast("cpu", enabled=False),
        ):
            # On the CPU, so that a GPU's TF32 products cannot blur the comparison.
            x, weights, grad = (
                torch.rand(shape, generator=random, dtype=dtype, device="cpu")
                for shape in (*shapes, (1, outputs, 1, 1, 2, size))
            )
            weights = (weights - 0.5) / (27 * inputs) ** 0.5
            out = reference.convolve(x.requires_grad_(), weights.requires_grad_(), 2, 1)
            wanted = (out, *torch.autograd.grad(out, (x, weights), grad))
            grad, *arguments = (t.detach().to(device) for t in (grad, x, weights))
            kernels = _kernels(backend)
            found = (
                kernels.forward(*arguments, 2, 1),
                *kernels.backward(grad, *arguments, 2, 1, True),
                kernels.backward(grad, *arguments, 2, 1, False)[1],
            )
            torch.testing.assert_close(
                found, (*wanted, wanted[2]), atol=slack, rtol=10 * slack, check_device=False
            )
    except Exception as error:  # Triton's failures to import, compile or launch share no class
        warnings.warn(
            f"dwigeom's CUDA kernels failed their check on {device}, so the reference is used, "
            f"which is slower and needs far more memory: {error!r}",
            RuntimeWarning,
            stacklevel=4,
        )
        return False
    return True


def _forward(x: Tensor, *rest: Any) -> Tensor:
    *weights, stride, padding, backend = rest
    _check(x, weights, stride, padding)  # the kernels trust the shapes
    return _kernels(backend).forward(x.contiguous(), _stack(weights).to(x), stride, padding)


def _backward(
    grad: Tensor, x: Tensor, weights: Tensor, stride: int, padding: int, backend: str, to_x: bool
) -> tuple[Tensor, Tensor]:
    tensors = (t.to(x).contiguous() for t in (grad, x, weights))
    return _kernels(backend).backward(*tensors, stride, padding, to_x)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:-3])
    ctx.options = inputs[-3:]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    (x, *weights), wanted = ctx.saved_tensors, ctx.needs_input_grad[0]
    to_x, stacked = torch.ops.dwigeom._backward(grad, x, _stack(weights), *ctx.options, wanted)
    parts = stacked.flatten().split([w.numel() for w in weights])
    to_weights = (part.view_as(w) for part, w in zip(parts, weights, strict=True))
    return to_x if wanted else None, *to_weights, None, None, None


def _no_second_derivative(ctx: Any, *grads: Tensor) -> None:
    raise RuntimeError('second derivatives of mvc and mvvs need backend="reference"')


def _register() -> None:
    library, options = torch.library, "int stride, int padding, str backend"
    for name, factors in (("dwigeom::mvc", ""), ("dwigeom::mvvs", "Tensor left, Tensor right, ")):
        library.define(name, f"(Tensor x, Tensor weight, {factors}{options}) -> Tensor")
        library.impl(name, "default", _forward)
        library.register_fake(
            name, lambda x, w, *rest: x.new_empty(reference.output_shape(x, w, *rest[-3:-1]))
        )
        library.register_autograd(name, _gradients, setup_context=_save)
    name = "dwigeom::_backward"
    library.define(
        name, f"(Tensor grad, Tensor x, Tensor weights, {options}, bool to_x) -> (Tensor, Tensor)"
    )
    library.impl(name, "default", _backward)
    library.register_fake(
        name, lambda _, x, w, *rest: (x.new_empty(x.shape if rest[-1] else 0), x.new_empty(w.shape))
    )
    library.register_autograd(name, _no_second_derivative)


_register()
