"""The factored pq layer against its dense kernel, at 90 directions. Needs 8 GB."""

import sys
import time

import torch
from harness import conclude, measure, options, show

from dwigeom import geometry, nn

# Types in and out, and the kernel's size: the paper's first layer, and one as it might follow.
LAYERS = {"first": ((1,), (11, 4), 5), "hidden": ((7, 4), (7, 4), 5)}
SIDE = 12  # voxels that go in


def prepare(name: str) -> tuple:
    inputs, outputs, size = LAYERS[name]
    q = torch.cat([torch.zeros(1, 3), geometry.hemisphere(90)])
    x = torch.randn(1, SIDE, SIDE, SIDE, len(q), len(nn.tensor_rotation(inputs, torch.eye(3))))
    return nn.PQConv(inputs, outputs, kernel_size=size).requires_grad_(False), x, q


def once(name: str, form: str) -> None:
    layer, x, q = prepare(name)
    if form != "neither":
        getattr(layer, form)(x, q, q)


def main() -> None:
    record, rows = options(__doc__, steps=[once]).record, []
    for name in LAYERS:
        (layer, x, q), seconds, outputs = prepare(name), {}, []
        idle = measure(sys.executable, __file__, "--step", "once", name, "neither")["peak_gb"]
        row = {"layer": name, "kernel_gb": 0.0}
        for form in ("reference", "forward"):
            peak = measure(sys.executable, __file__, "--step", "once", name, form)["peak_gb"]
            row[f"{form}_gb"], times = peak - idle, []
            for _ in range(2):
                start = time.perf_counter()
                outputs.append(getattr(layer, form)(x, q, q))
                times.append(time.perf_counter() - start)
            seconds[form] = min(times)
        assert (outputs[0] - outputs[-1]).norm() < 1e-4 * outputs[0].norm()
        row["kernel_gb"] = (
            4 * layer.kernel_size**3 * x[0, 0, 0, 0].numel() * outputs[0][0, 0, 0, 0].numel() / 1e9
        )
        row["faster"] = seconds["reference"] / seconds["forward"]
        row["smaller"] = row["reference_gb"] / row["forward_gb"]
        rows.append(row)
        show(name, row)
    met = all(row["faster"] >= 5 or row["smaller"] >= 10 for row in rows)
    conclude(
        "tensor_field_cost", {"rows": rows}, {"5 times faster or 10 times smaller": met}, record
    )


if __name__ == "__main__":
    main()
