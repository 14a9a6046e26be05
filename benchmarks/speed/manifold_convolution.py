"""Table 1 of Bouza, Yang and Vemuri again: the fused operators against torch. Needs 12 GB."""

import subprocess
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.common.harness import Row, as_command, command_line, conclude, released, show, timed
from benchmarks.speed.torch_forms import shift_and_add, unfold
from dwigeom import ops

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
CASES = {  # input channels, output channels, side, kernels
    "MVC, 1→1 at 80³": (1, 1, 80, 1),
    "MVC, 8→16 at 32³": (8, 16, 32, 1),
    "MVVS, 1→1 at 80³": (1, 1, 80, 3),
    "MVVS, 8→16 at 32³": (8, 16, 32, 3),
}
HEAD, HEAD_SIDE = (2, 8, 16, 32, 32), 32  # the channels of `mvc-full`


def fused(x: Tensor, *weights: Tensor) -> Tensor:
    operator: Callable[..., Tensor] = ops.mvc if len(weights) == 1 else ops.mvvs
    return operator(x, *weights)


def inputs(channels: int, outputs: int, side: int, kernels: int) -> list[Tensor]:
    x = torch.rand(1, channels, side, side, side, 45, device=DEVICE)
    weights = torch.randn(kernels, outputs, channels, 3, 3, 3, device=DEVICE)
    return [x.div_(x.norm(dim=-1, keepdim=True)), *(weights / (27 * channels) ** 0.5)]


def run(form: Callable[..., Tensor], tensors: list[Tensor], back: bool) -> tuple[float, Tensor]:
    """Return the seconds of one call, and its output or the gradient of its input."""
    tensors = [t.detach().requires_grad_(back) for t in tensors]

    def call() -> Tensor:
        out = form(*tensors)
        return torch.autograd.grad(out, tensors, out.detach().flip(-1))[1] if back else out

    return timed(call)


def compare(case: str, back: bool, *forms: Callable[..., Tensor]) -> list[Row]:
    """Take the best of three rounds, with the forms in turn so that they meet the same machine."""
    tensors, best = inputs(*CASES[case]), dict[str, float]()
    _, wanted = run(fused, tensors, back)  # this call compiles
    for form in (fused, *forms) * 3:
        seconds, found = run(form, tensors, back)
        assert (found - wanted).norm() < 5e-3 * wanted.norm(), f"{form.__name__} differs"
        best[form.__name__] = min(seconds, best.get(form.__name__, seconds))
    facts: Row = {
        "case": case,
        "pass": "with backward" if back else "forward",
        "fused": best.pop("fused"),
    }
    rows = [
        facts | {"form": form, "seconds": seconds, "ratio": seconds / facts["fused"]}
        for form, seconds in best.items()
    ]
    for row in rows:
        show(f"{case}, {row['pass']}, {row['form']}", row)
    return rows


def print_memory() -> None:
    """Print the input plus all that a forward pass adds at its peak, over input plus output."""
    fused(*inputs(1, 1, 8, 1))
    x, weight = inputs(1, 1, 80, 1)

    def status(key: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(key)[1].split()[0])

    if DEVICE.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before, out = torch.cuda.memory_allocated(), fused(x, weight)
        added = torch.cuda.max_memory_allocated() - before
    else:
        Path("/proc/self/clear_refs").write_text("5")  # Linux forgets this process's peak
        before, out = status("VmRSS:"), fused(x, weight)
        added = status("VmHWM:") - before
    print((x.nbytes + added) / (x.nbytes + out.nbytes))


def growth() -> float:
    """Return the time per voxel at 170³, which has ten times the outputs, over that at 80³."""
    cases = {side: inputs(1, 1, side, 1) for side in (80, 170)}
    rounds = [[run(fused, t, False)[0] / (n - 2) ** 3 for n, t in cases.items()] for _ in range(7)]
    small, large = map(min, zip(*rounds, strict=True))
    return large / small


def head(x: Tensor, *weights: Tensor) -> Tensor:
    for weight in weights:
        x = ops.mvc(x, weight, padding=1)
    return x


def print_head() -> None:
    """Print the seconds of the head, forward and backward, in whichever dwigeom is on the path."""
    x = inputs(HEAD[0], 1, HEAD_SIDE, 1)[0]
    weights = [inputs(*layer, 1, 1)[1] for layer in pairwise(HEAD)]
    run(partial(head, x[:, :, :2, :2, :2]), weights, True)  # this call compiles
    print(min(run(partial(head, x), weights, True)[0] for _ in range(2)))


def head_products() -> int:
    """Count the multiply-adds in the head's matrix products, as the kernels take them.

    Going back, the two of the forward pass are repeated. One more gives the weights' gradient,
    and three more that of the points.
    """
    products = 0
    for channels, outputs in pairwise(HEAD):
        bases = min(channels, outputs)
        rows = 3 * outputs + 2 * bases + (outputs + 2 * bases) * (channels != HEAD[0])
        products += rows * 27 * channels * 45 * HEAD_SIDE**3
    return products


def printed_by(function: Callable[[], None], *prefix: str) -> float:
    """Run it in a fresh process, whose allocator holds no freed memory to hide a temporary."""
    return float(subprocess.check_output([*prefix, *as_command(function)]))


def main() -> None:
    torch.manual_seed(0)
    record = command_line(__doc__).parse_args().record
    rows = compare("MVC, 1→1 at 80³", False, unfold, shift_and_add)
    for case in CASES:
        rows += compare(case, True, shift_and_add)
    figures: Row = {"memory": printed_by(print_memory), "growth": growth()}
    with released() as old:
        figures |= {"head": printed_by(print_head), "released_head": printed_by(print_head, *old)}
    if DEVICE.type == "cpu":
        from benchmarks.speed.peak import multiply_adds_per_second  # the release cannot import it

        peak = multiply_adds_per_second()
        figures["peak_gflops"] = 2 * peak / 1e9
        figures["head_share"] = head_products() / figures["head"] / peak
        figures["table_share"] = 2 * 27 * 45 * 78**3 / rows[0]["fused"] / peak
    show("", figures)
    targets = {
        "forward 200 times faster than unfold": rows[0]["ratio"] >= 200,
        "the head 3 times faster than the release": figures["released_head"] >= 3 * figures["head"],
        "forward 12 times faster than shift-and-add": rows[1]["ratio"] >= 12,
        "with backward 8 times faster in every case": all(row["ratio"] >= 8 for row in rows[2:]),
        "memory at most 1.25 times input plus output": figures["memory"] <= 1.25,
        "time per voxel within 20% at ten times the voxels": figures["growth"] <= 1.2,
    }
    device = torch.cuda.get_device_name() if DEVICE.type == "cuda" else "CPU"
    figures |= {"device": device, "rows": rows}
    conclude("manifold_convolution", figures, targets, record)


if __name__ == "__main__":
    main()
