"""What a training step asks of a GPU, counted on shapes alone, and the run's time by that count.

Nothing is timed. Each operation takes the longer of its bytes and its arithmetic at half of an
A100's peak, and a step the longer of all those and of launching them. Run `kernel_cost.py` first.
"""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from accelerate import Accelerator
from counting import Counted, Operation
from harness import RESULTS, conclude, options, show
from torch import Tensor

from dwigeom import geometry, models, tasks
from dwigeom.models.local import Samples
from dwigeom.ops import convolution, cuda
from dwigeom.training.checkpoints import State
from dwigeom.training.feeding import fed
from dwigeom.training.loop import Trainer, make_optimiser

# An A100 of 40 GB, per second. Each of its 108 processors issues 4 warp instructions at 1.41 GHz.
PEAK = {"bytes": 1555e9, "single": 19.5e12, "tf32": 156e12, "half": 312e12, "warps": 609e9}
SHARE, LAUNCH = 0.5, 15e-6  # of the peak; and the host's seconds for one operation
BRAIN = 1.27e6  # mm³
FULL = "voxelmorph mvc mvvs steerable steerable-coupled bundle se3-small se3-large pq-tensor-field"
GPU = "voxelmorph mvvs steerable bundle se3-small pq-tensor-field lesion-cnn"


class _Fused(torch.autograd.Function):
    """The CUDA back end itself, so that its scratch memory and its padding are counted."""

    @staticmethod
    def forward(
        context: Any, x: Tensor, weights: Tensor, options: Any, warps: list[float]
    ) -> Tensor:
        context.save_for_backward(x, weights)
        *sizes, backend = options
        out = convolution._kernels(backend).forward(x, weights, *sizes)
        context.rest = sizes, backend, warps, out.shape
        warps.append(_instructions(backend, weights, out.shape, "forward"))
        return out

    @staticmethod
    def backward(context: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weights), (sizes, backend, warps, shape) = context.saved_tensors, context.rest
        kernels, wanted = convolution._kernels(backend), context.needs_input_grad[0]
        to_x, to_weights = kernels.backward(grad.contiguous(), x, weights, *sizes, wanted)
        warps.append(_instructions(backend, weights, shape, "backward"))
        return to_x if wanted else None, to_weights, None, None


def _instructions(backend: str, weights: Tensor, shape: tuple[int, ...], direction: str) -> float:
    wanted = (backend, "MVC" if len(weights) == 1 else "MVVS", weights.shape[2], direction)
    rows = json.loads((RESULTS / "kernel_cost.json").read_text())["rows"]
    (row,) = (r for r in rows if (r["backend"], r["kind"], r["inputs"], r["pass"]) == wanted)
    return row["instructions"] * weights[0].numel() * math.prod(shape[2:5])


@contextmanager
def fused_kernels(backend: str) -> Iterator[list[float]]:
    """Yield the list of each launch of the manifold kernels, with each layer's instructions."""
    warps: list[float] = []

    def convolve(_: Any, x: Tensor, weights: list[Tensor], *rest: Any) -> Tensor:
        return _Fused.apply(x, convolution._stack(weights), (*rest[:2], backend), warps)

    with (
        patch.object(convolution, "_convolve", convolve),
        # "meta" has no autocast, so a U-Net is counted in TF32 even where it has bfloat16.
        patch.object(torch, "autocast", lambda *_: nullcontext()),
        patch.object(cuda, "launch", lambda *_, **__: warps.append(0.0)),
    ):
        yield warps


def examples_of(recipe: tasks.Recipe) -> SimpleNamespace:
    """Return examples that have only shapes, and as many to an epoch as the real ones."""
    model, data, training = recipe.build(), recipe.data, recipe.training
    if isinstance(model, models.RegistrationNetwork):
        grid = (training.crop,) * 3 if training.crop else data.shape
        order = getattr(model, "order", 0)
        tail = [len(model.bvals)] if hasattr(model, "bvals") else []
        tail += [(order + 1) * (order + 2) // 2] if order else []
        pair = [torch.empty(*grid, *tail, dtype=torch.half, device="meta")] * 2
        labels = [torch.empty(grid, dtype=torch.uint8, device="meta")] * 2
        example = pair * 2 + labels if data.source == "visits" else pair
        return SimpleNamespace(epoch=data.scans or data.train, train=lambda _: example)
    matrix = model.reading([geometry.hemisphere(90)] * len(model.bvals)).to("meta")
    side, voxels = training.crop or 1, round(BRAIN / model.voxel_size**3)
    rows, corners = (
        torch.empty(shape, dtype=torch.long, device="meta")
        for shape in ((145, 174, 145), (training.windows, 3))
    )
    samples = Samples(rows, matrix.new_empty(voxels, len(matrix)), matrix)
    labels = rows.new_empty(training.windows, side, side, side)
    return SimpleNamespace(
        epoch=training.examples or math.ceil(voxels / labels.numel()),
        train=lambda _: (samples.windows(corners, [side + 2 * model.reach] * 3), labels),
    )


def _seconds(operation: Operation) -> float:
    return max(operation.bytes / PEAK["bytes"], operation.flops / PEAK[operation.precision]) / SHARE


def counted(recipe: tasks.Recipe) -> dict[str, float]:
    examples, model = examples_of(recipe), recipe.build().to("meta")
    examples.from_disk = False
    state = State(Path(), {}, model, make_optimiser(model, recipe.training))
    for group in state.optimiser.param_groups:
        group["foreach"] = True  # as torch chooses on a GPU
    trainer = Trainer(state, examples, recipe.training, Accelerator(False, cpu=True))
    # Only this thread's work is counted.
    trainer._fed = lambda make, indices: fed(make, indices, trainer.like, ahead=False)
    steps = 4 if getattr(model, "passes", 1) > 1 else 1  # each example takes one to four passes
    with fused_kernels("tf32" if recipe.training.mixed else "cuda") as warps:
        list(trainer.steps(0, 1))  # it fills the caches of constants, and the optimiser's memory
        warps.clear()
        with Counted() as count:
            list(trainer.steps(1, 1 + steps))
    operations = count.operations
    launches = (len(operations) + warps.count(0.0)) / steps
    device = (sum(map(_seconds, operations)) + sum(warps) / PEAK["warps"] / SHARE) / steps
    weights = sum(parameter.nbytes for parameter in model.parameters())
    seconds, last = max(device, launches * LAUNCH), recipe.training.steps(examples.epoch)[1]
    return {
        "steps": last,
        "launches": launches,
        "uploads": count.uploads / steps,
        "gigabytes": sum(operation.bytes for operation in operations) / steps / 1e9,
        "teraflops": sum(operation.flops for operation in operations) / steps / 1e12,
        "kernel_instructions": sum(warps) / steps / 1e9,
        "peak_gb": (count.peak + 3 * weights) / 1e9,  # with the optimiser's two moments
        "step_seconds": seconds,
        "hours": last * seconds / 3600,
    }


def main() -> None:
    chosen = options(__doc__, names=True)
    names = [f"{name}-full" for name in FULL.split()] + [f"{name}-gpu" for name in GPU.split()]
    rows = []
    for name in chosen.names or names:
        rows.append({"recipe": name, **counted(tasks.load_recipe(name))})
        show(name, rows[-1])
    hours = sum(row["hours"] for row in rows if row["recipe"].endswith("-gpu"))
    targets = {
        f"{row['recipe']} takes at most 3 days": row["hours"] <= 72
        for row in rows
        if row["recipe"].endswith("-full")
    }
    launches = [row["launches"] for row in rows if row["recipe"] == "steerable-full"]
    targets |= {
        "a steerable step has under 3,000 launches": max(launches, default=0) < 3000,
        "each fits 24 GB, with a fifth to spare": max(row["peak_gb"] for row in rows) < 0.8 * 24,
        "the gpu profile trains in under four hours": hours < 4,
    }
    conclude("step_cost", {"rows": rows}, targets, chosen.record and not chosen.names)


if __name__ == "__main__":
    main()
