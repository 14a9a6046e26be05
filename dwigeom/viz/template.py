"""The report of a template."""

from statistics import median
from typing import Any

import torch

from dwigeom.geometry import Grid, sample
from dwigeom.io import Scan
from dwigeom.io.atomic import PathLike
from dwigeom.signal import colour_fa, fit_tensors
from dwigeom.viz.page import save_page


def save_template_report(template: Scan, scans: dict[str, dict[str, Any]], path: PathLike) -> None:
    """`scans` has each one's name, and the `metrics` of its registration to the template."""
    angles = {name: metrics["after"]["angle"] or 0 for name, metrics in scans.items()}
    doubts, usual = {}, median(angles.values())
    for name, angle in angles.items():
        outlier = f"its fibres are {angle:.0f}° off, and the usual is {usual:.0f}°"
        doubts[name] = scans[name]["doubts"] or ([outlier] if angle > usual + 10 else [])
    order = sorted(scans, key=lambda name: (not doubts[name], -angles[name]))
    b0, colours = torch.tensor(template.b0) / 2500, 1.5 * colour_fa(fit_tensors(template))
    save_page(
        path,
        "template",
        template,
        lambda points: {"b0": sample(b0, Grid.of(template), points)},
        lambda points: sample(colours, Grid.of(template), points),
        doubts=[f"for {name}, {doubt}" for name in order for doubt in doubts[name]],
        warnings=[x for name in order for x in scans[name]["warnings"] if x not in doubts[name]],
        rows=[(name, doubts[name], scans[name]["after"]) for name in order],
    )
