"""The factored pq layer against its dense kernel, at 90 directions. Needs 8 GB."""

import torch

from benchmarks.common.harness import Row, as_command, command_line, conclude, measure, show, timed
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


def peak_gb(name: str, form: str) -> float:
    return measure(*as_command(once, name, form))["peak_gb"]


def compared(name: str) -> Row:
    (layer, x, q), idle = prepare(name), peak_gb(name, "neither")
    row, seconds, outputs = Row(layer=name), {}, {}
    for form in ("reference", "forward"):
        row[f"{form}_gb"] = peak_gb(name, form) - idle
        calls = [timed(getattr(layer, form), x, q, q) for _ in range(2)]
        seconds[form], outputs[form] = min(calls, key=lambda call: call[0])
    dense, factored = outputs.values()
    assert (dense - factored).norm() < 1e-4 * dense.norm()
    return row | {
        "kernel_gb": layer.kernel_size**3 * x[0, 0, 0, 0].nbytes * dense[0, 0, 0, 0].numel() / 1e9,
        "faster": seconds["reference"] / seconds["forward"],
        "smaller": row["reference_gb"] / row["forward_gb"],
    }


def main() -> None:
    record, rows = command_line(__doc__).parse_args().record, [*map(compared, LAYERS)]
    for row in rows:
        show(row["layer"], row)
    met = all(row["faster"] >= 5 or row["smaller"] >= 10 for row in rows)
    conclude(
        "tensor_field_cost", {"rows": rows}, {"5 times faster or 10 times smaller": met}, record
    )


if __name__ == "__main__":
    main()
