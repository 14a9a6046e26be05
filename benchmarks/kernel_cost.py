"""The warp instructions and bytes of the GPU kernels, for each voxel, output and tap.

A tap is one point of a window: one offset in one input channel. The kernels are compiled for
sm_80 and counted, and never run. The image is that of the full recipes, with k = 3 and M = 45.
"""

import math
from collections import Counter
from functools import partial
from typing import Any

import sass
import torch
import triton
from harness import conclude, options, show
from torch.utils._python_dispatch import TorchDispatchMode

from dwigeom.ops import convolution, cuda

IMAGE = (64, 80, 64)
LAYERS = ((1, 1), (2, 8), (8, 16), (16, 32), (32, 32))
KINDS = {"MVC": 1, "MVVS": 3}  # kernels in a layer
_PER_NUMBER = 16  # instructions allowed for each number that torch's own kernels fill or copy


class _Written(TorchDispatchMode):
    """Counts the numbers that torch writes beside our kernels, when it pads or clears."""

    numbers = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        if not function.is_view and "empty" not in function.__name__:
            self.numbers += result.numel()
        return result


def trips(launch: sass.Launch) -> float:
    given = launch.arguments
    if launch.name == "attend":
        return given["taps"] / given["TAPS"]
    if launch.name == "distribute":
        return given["voxels"] / math.ceil(given["voxels"] / given["run"])
    return given["channels"] * given["k"] ** 3 if launch.name == "convolve" else 0


def cost(kernels: Any, layer: tuple[int, int], kind: str, back: bool) -> dict[str, float]:
    """Count all the launches of one pass. The first layer of a head sends no gradient to x."""
    inputs, outputs = layer
    x, grad = (torch.empty(1, n, *IMAGE, 45, device="meta") for n in layer)
    weights = torch.empty(KINDS[kind], outputs, inputs, 3, 3, 3, device="meta")
    call = partial(kernels.forward, x, weights, 1, 1)
    if back:
        call = partial(kernels.backward, grad, x, weights, 1, 1, inputs != 2)
    with _Written() as written:
        launches = sass.launches(call)
    totals = Counter(instructions=written.numbers * _PER_NUMBER / 32, bytes=4 * written.numbers)
    for launch in launches:
        totals.update(sass.executed(launch, trips(launch)))
    taps = math.prod(IMAGE) * weights[0].numel()
    used = [sass.resources(one.kernel) for one in (*launches, *sass.launches(call, 90))]
    most = {key: max(one[key] for one in used) for key in used[0]}
    return {key: total / taps for key, total in totals.items()} | most | {"launches": len(launches)}


def rows_of(kernels: Any, backend: str, layers: Any, kinds: Any) -> list[dict[str, Any]]:
    rows = []
    for kind in kinds:
        for layer in layers:
            for direction in ("forward", "backward"):
                row = {"backend": backend, "kind": kind, "inputs": layer[0], "outputs": layer[1]}
                row |= {"pass": direction, **cost(kernels, layer, kind, direction == "backward")}
                show("{backend} {kind} {inputs}→{outputs} {pass}".format(**row), row)
                rows.append(row)
    return rows


def main() -> None:
    record = options(__doc__).record
    rows = rows_of(cuda, "cuda", LAYERS, KINDS)
    mixed = rows_of(convolution._kernels("mixed"), "mixed", LAYERS[1:], KINDS)
    figures: dict[str, Any] = {"triton": triton.__version__}
    for row in rows:
        if (row["kind"], row["inputs"]) == ("MVC", 32):
            figures[f"{row['pass']}_per_tap"] = row["instructions"]
            figures[f"{row['pass']}_bytes_per_tap"] = row["bytes"]
    targets = {
        "at most 14 forward": figures["forward_per_tap"] <= 14,
        "at most 45 backward": figures["backward_per_tap"] <= 45,
        "no spills on sm_80 and sm_90": not any(row["spilt_bytes"] for row in rows + mixed),
    }
    conclude("kernel_cost", figures | {"rows": rows + mixed}, targets, record)


if __name__ == "__main__":
    main()
