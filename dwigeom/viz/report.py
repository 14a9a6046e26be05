"""The registration report: one HTML file that needs no network and runs no script.

Pictures go straight from arrays to PNG, since importing matplotlib takes longer than that.
"""

import base64
import io
from html import escape
from importlib import resources
from string import Template

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from dwigeom.geometry import Grid, polar_rotation, sample
from dwigeom.io import Scan
from dwigeom.io.atomic import PathLike, atomic
from dwigeom.signal import colour_fa, fractional_anisotropy
from dwigeom.tasks import Registration
from dwigeom.viz.style import AXIS_ENDS, PLANES
from dwigeom.warp.deformation import determinant

_PIXELS, _SQUARE = 128, 16  # along the brain's longest side, and along a checkerboard square
_RAMP = np.array([[33, 102, 172], [247, 247, 247], [178, 24, 43]])
_SCORES = {
    "angle": ("Median angle between fibres, where FA > 0.4", "{:.1f}°"),
    "fa_corr": ("Correlation of FA", "{:.3f}"),
    "folded": ("Folded voxels", "{:.3g}%"),
    "sdlogj": ("Spread of volume change, sd log J", "{:.3f}"),
    "covered": ("Fixed brain inside the moving scan", "{:.0%}"),
}


def _planes(scan: Scan, like: Tensor) -> list[Tensor]:
    """Return world points (rows, columns, 3) of three slices through the brain."""
    grid = Grid(scan.data.shape, scan.affine)
    brain = grid.points()[torch.tensor(np.array(scan.mask, order="C"))].to(like)
    low, high = brain.amin(0) - 4 * max(grid.spacing), brain.amax(0) + 4 * max(grid.spacing)
    step = float((high - low).max()) / _PIXELS
    # A little above and beside the centre lie the large tracts, and no midline fissure.
    centre = brain.mean(0) + (high - low) * like.new_tensor([0.04, 0, 0.05])
    planes = []
    for across, up, _ in PLANES.values():
        columns = torch.arange(float(low[across]), float(high[across]), step).to(like)
        rows = torch.arange(float(high[up]), float(low[up]), -step).to(like)
        plane = centre.repeat(len(rows), len(columns), 1)
        plane[..., across], plane[..., up] = columns, rows[:, None]
        planes.append(plane)
    return planes


def _row(caption: str, pictures: list[Tensor]) -> str:
    cells = []
    for (view, (across, up, _)), picture in zip(PLANES.items(), pictures, strict=True):
        pixels = (255 * picture.nan_to_num().clamp(0, 1)).byte().numpy(force=True)
        png = io.BytesIO()
        Image.fromarray(pixels).save(png, "png", compress_level=1)
        left, right = AXIS_ENDS[across][0], AXIS_ENDS[across][1]
        cells.append(
            f'<div class="slice" style="flex: {pixels.shape[1]}"><img alt="{caption}, {view}" '
            f'src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
            f'<span class="left">{left}</span><span class="right">{right}</span>'
            f'<span class="top">{AXIS_ENDS[up][1]}</span></div>'
        )
    row = f'<div class="row">{"".join(cells)}</div>'
    return f"<figure><figcaption>{caption}</figcaption>{row}</figure>"


def _checkerboard(fixed: Tensor, moving: Tensor) -> Tensor:
    rows, columns = (torch.arange(n, device=fixed.device) // _SQUARE for n in fixed.shape[:2])
    blue = fractional_anisotropy(fixed)[..., None] * fixed.new_tensor([1.0, 1.25, 1.5])
    orange = fractional_anisotropy(moving)[..., None] * fixed.new_tensor([1.5, 1.25, 1.0])
    return blue.where(((rows[:, None] + columns) % 2 == 0)[..., None], orange)


def _volume_change(volume: Tensor, brain: Tensor) -> Tensor:
    shade = volume.clamp(0.5, 2).log2()[..., None]
    smaller, same, larger = volume.new_tensor(_RAMP / 255)
    colours = same + shade.abs() * (torch.where(shade < 0, smaller, larger) - same)
    return colours.where(volume[..., None] > 0, volume.new_tensor([1, 1, 0])) * brain[..., None]


def _curve(name: str, losses: list[float]) -> str:
    x = np.linspace(2, 98, len(losses))
    y = 55 - 50 * (np.array(losses) - min(losses)) / max(np.ptp(losses), 1e-9)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True))
    return (
        f'<figure><figcaption>{escape(name)}</figcaption><svg viewBox="0 0 100 60" role="img" '
        f'aria-label="Loss against step"><polyline points="{points}" fill="none" stroke="#3b8bd0" '
        f'stroke-width="1.5"/></svg>{losses[0]:.2f} to {losses[-1]:.2f} '
        f"in {len(losses)} steps</figure>"
    )


def _facts(scan: Scan) -> str:
    shells = ", ".join(f"{len(shell.volumes)} at b = {shell.b:.0f}" for shell in scan.shells)
    return f"{' × '.join(f'{size:.3g}' for size in scan.voxel_size)} mm; {shells}"


def _pictures(result: Registration) -> dict[str, str]:
    deformation, scorer = result.deformation, result._scorer
    grid, field = deformation.grid, deformation.jacobian()
    mask, moving_mask = (
        field.new_tensor(np.array(scan.mask)) for scan in (result.fixed, result.moving)
    )

    def moving_at(points: Tensor) -> Tensor:
        brain = sample(moving_mask, scorer.moving_grid, points) > 0.5
        return sample(scorer.moving, scorer.moving_grid, points) * brain[..., None, None]

    fixed, before, after, volumes = [], [], [], []
    for plane in _planes(result.fixed, field):
        jacobian = sample(field, grid, plane, outside="border")
        rotation = polar_rotation(jacobian)
        targets = sample(deformation.positions, grid, plane, outside="border")
        fixed.append(sample(scorer.fixed, grid, plane))
        before.append(moving_at(plane))
        after.append(rotation.mT @ moving_at(targets) @ rotation)
        volumes.append(_volume_change(determinant(jacobian), sample(mask, grid, plane) > 0.5))
    return {
        "checkerboards": _row("Before", list(map(_checkerboard, fixed, before)))
        + _row("After", list(map(_checkerboard, fixed, after))),
        "colour": _row("Fixed", [1.5 * colour_fa(tensors) for tensors in fixed])
        + _row("Moving, registered", [1.5 * colour_fa(tensors) for tensors in after]),
        "jacobian": _row("Volume change", volumes),
    }


def save_report(result: Registration, path: PathLike) -> None:
    """Write checkerboards, colour FA, the Jacobian map and the figures as one HTML file."""
    metrics = result.metrics
    rows = []
    for key, (label, form) in _SCORES.items():
        values = (metrics[when][key] for when in ("before", "after"))
        cells = "".join(f"<td>{'–' if x is None else form.format(x)}</td>" for x in values)
        rows.append(f"<tr><td>{escape(label)}</td>{cells}</tr>")
    notes = [f"This may have failed: {doubt}." for doubt in metrics["warnings"]] + metrics["notes"]
    template = resources.files("dwigeom.viz").joinpath("report.html").read_text("utf-8")
    page = Template(template).substitute(
        _pictures(result),
        moving=escape(result.moving.name),
        fixed=escape(result.fixed.name),
        moving_facts=_facts(result.moving),
        fixed_facts=_facts(result.fixed),
        transform=escape(result.transform + (f", by {result.model}" if result.model else "")),
        seconds=f"{result.seconds:.1f}",
        version=metrics["dwigeom"],
        notes="".join(f'<p class="note">{escape(note)}</p>' for note in notes),
        scores="\n".join(rows),
        ramp=", ".join("rgb({} {} {})".format(*colour) for colour in _RAMP),
        losses="".join(_curve(*stage) for stage in metrics["losses"].items()),
    )
    with atomic(path) as scratch:
        scratch.write_text(page, "utf-8", errors="backslashreplace")
