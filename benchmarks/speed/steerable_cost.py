"""Speed of the steerable layer, and memory of the network. The last part needs 20 GB."""

import tempfile
from pathlib import Path
from typing import Any

import torch

import dwigeom
from benchmarks.common.harness import (
    DWIGEOM,
    Row,
    as_command,
    command_line,
    conclude,
    measure,
    show,
    timed,
)
from dwigeom import datasets, models, nn, tasks
from dwigeom.datasets.real import sample_folder
from dwigeom.geometry import hemisphere

WIDTH, SIDE = (8, 4), 16  # scalar and vector channels; voxels


def layer_seconds(directions: int) -> dict[str, float]:
    """Return the best of two for each form, forward alone and with the backward pass."""
    layer, table = nn.SteerableConv(WIDTH, WIDTH), hemisphere(directions)
    fields = nn.SteerableConv((1, 0), WIDTH)(
        nn.Fields.of(torch.rand(*[SIDE] * 3, 1, directions)), table
    )
    fields = nn.Fields(*(x.detach().requires_grad_() for x in fields))
    times: dict[str, list[float]] = {}
    for _ in range(2):
        for name, function in (("literal", layer.reference), ("factored", layer)):
            forward, out = timed(function, fields, table)
            backward, _ = timed((out.scalars.square().sum() + out.vectors.square().sum()).backward)
            times.setdefault(f"{name}_forward", []).append(forward)
            times.setdefault(f"{name}_both", []).append(forward + backward)
    best = {key: min(values) for key, values in times.items()}
    return best | {
        f"ratio_{k}": best[f"literal_{k}"] / best[f"factored_{k}"] for k in ("forward", "both")
    }


def on_all_directions() -> None:
    """Register with the shipped weights working on 32 directions, in place of their own six."""
    original = datasets.sample(fallback=False)
    model: Any = models.build("steerable", directions=32)
    model.load_state_dict(models.load("steerable").unwrapped.state_dict())
    assert dwigeom.register(
        datasets.deformed_copy(original, 1).scan, original.scan, model=model
    ).warped


def paper_step() -> None:
    """Take one step of the full recipe. Memory does not depend on the values, so they are noise."""
    recipe: Any = tasks.load_recipe("steerable-full")
    model = recipe.build()
    optimiser = torch.optim.SGD(model.parameters(), 1e-3, 0.9, nesterov=True)
    model.loss(*torch.rand(2, *recipe.data.shape, 3, 15)).backward()
    optimiser.step()
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def main() -> None:
    chosen = command_line(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        moving, fixed = Path(name) / "copy.nii.gz", sample_folder() / "dwi.nii.gz"
        datasets.deformed_copy(datasets.sample(fallback=False), 1).scan.save(moving)
        command = (*DWIGEOM, "register", moving, fixed, "--model", "steerable", "-o", name)
        jobs = {
            "register --model steerable": command,
            "the same weights on 32 directions": as_command(on_all_directions),
            "one training step of steerable-full": as_command(paper_step),
        }
        costs = list[Row]()
        for job, words in jobs.items():
            costs.append({"job": job, **measure(*words)})
            show(job, costs[-1])
    layers = []  # last, as the literal form leaves this process holding several GB
    for directions in (6, 32):
        layers.append({"directions": directions, **layer_seconds(directions)})
        show(f"layer, {directions} directions", layers[-1])
    targets = {
        "factored 10 times faster": all(
            min(r["ratio_forward"], r["ratio_both"]) >= 10 for r in layers
        ),
        "a brain with 32 directions under 6 GB": max(row["peak_gb"] for row in costs[:2]) < 6,
        "a step at the paper's size under 20 GB": costs[2]["peak_gb"] < 20,
    }
    conclude("steerable_cost", {"layers": layers, "costs": costs}, targets, chosen.record)


if __name__ == "__main__":
    main()
