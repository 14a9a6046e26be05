"""The report of a registration."""

from html import escape

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import polar_rotation, sample
from dwigeom.io.atomic import PathLike
from dwigeom.pairwise.schedule import precedence
from dwigeom.signal import colour_fa, fractional_anisotropy, mean_diffusivity
from dwigeom.tasks import Registration, Segmentation
from dwigeom.viz import page
from dwigeom.viz.segmentation import save_segmentation_report
from dwigeom.warp.deformation import determinant

_SQUARE = 20  # pixels along a checkerboard square
_BUNDLE, _FLUID = 0.4, 1.8e-3  # an FA, and a diffusivity in mm²/s
_BRIGHT = 0.75  # of an image's range
_RAMP = np.array([[33, 102, 172], [247, 247, 247], [178, 24, 43]])
_SCORES = {
    "angle": ("Median angle between fibres, where FA > 0.4", "{:.1f}°"),
    "fa_corr": ("Correlation of FA", "{:.3f}"),
    "folded": ("Folded voxels", "{:.3g}%"),
    "sdlogj": ("Spread of volume change, sd log J", "{:.3f}"),
    "covered": ("Fixed mask inside the moving scan", "{:.0%}"),
}


def _grey(looks: Tensor) -> Tensor:
    """Show a slice of tensors by its FA, and one of an image as it is."""
    return 1.3 * fractional_anisotropy(looks) if looks.ndim == 4 else looks / 1.1


def _checkerboard(fixed: Tensor, moving: Tensor) -> Tensor:
    rows, columns = (torch.arange(n, device=fixed.device) // _SQUARE for n in fixed.shape[:2])
    blue = _grey(fixed)[..., None] * fixed.new_tensor([0.77, 0.96, 1.15])
    orange = _grey(moving)[..., None] * fixed.new_tensor([1.15, 0.96, 0.77])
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


def _outlined(lines: Tensor, beneath: Tensor) -> Tensor:
    """Draw the bundles and fluid of one slice, or an image's bright parts, over another slice."""
    picture = _grey(beneath)[..., None].repeat(1, 1, 3)
    fluid = mean_diffusivity(lines) / _FLUID if lines.ndim == 4 else 0 * lines
    bright = fractional_anisotropy(lines) / _BUNDLE if lines.ndim == 4 else lines / _BRIGHT
    maps = torch.stack([fluid, bright])
    fluid, bright = torch.nn.functional.avg_pool2d(maps, 5, 1, 2)  # no line round each speck
    picture[page.edges(fluid > 1)] = picture.new_tensor([0.2, 0.6, 1.0])
    picture[page.edges(bright > 1)] = picture.new_tensor([1.0, 0.6, 0.1])
    return picture


def _pictures(result: Registration) -> dict[str, str]:
    deformation, scorer = result._deformation, result._scorer
    grid, field = deformation.grid, deformation.jacobian()
    mask, moving_mask = (field.new_tensor(scan.brain) for scan in (result.fixed, result.moving))

    def moving_at(points: Tensor) -> Tensor:
        brain = sample(moving_mask, scorer.moving_grid, points) > 0.5
        looks = sample(scorer.moving, scorer.moving_grid, points)
        return looks * brain[..., None, None] if looks.ndim == 4 else looks

    fibres = scorer.fixed.ndim == scorer.moving.ndim == 5
    swapped = precedence(result.moving) > precedence(result.fixed)  # a brain gives the best lines
    slices, outlines = page.Slices(result.fixed, field), []
    for plane in slices.axial():
        targets = sample(deformation.positions, grid, plane, outside="border")
        both = sample(scorer.fixed, grid, plane), moving_at(targets)
        outlines.append(_outlined(*both[::-1] if swapped else both))
    fixed, before, after, volumes = [], [], [], []
    for plane in slices.three():
        jacobian = sample(field, grid, plane, outside="border")
        targets = sample(deformation.positions, grid, plane, outside="border")
        fixed.append(sample(scorer.fixed, grid, plane))
        before.append(moving_at(plane))
        looks, rotation = moving_at(targets), polar_rotation(jacobian)
        after.append(rotation.mT @ looks @ rotation if fibres else looks)
        volumes.append(_volume_change(determinant(jacobian), sample(mask, grid, plane) > 0.5))
    names, colour = ["Fixed", "Moving, registered"], ""
    rows = dict(zip(names, (fixed, after), strict=True))
    if fibres:
        shown = (page.row(name, [1.5 * colour_fa(x) for x in row]) for name, row in rows.items())
        colour = page.filled("colour", rows="".join(shown))
    lines, beneath = names[::-1] if swapped else names
    return {
        "flicker": page.flicker({name: list(map(_grey, row)) for name, row in rows.items()}),
        "mosaic": page.mosaic(f"{beneath}, from the bottom up. Lines: {lines.lower()}", outlines),
        "checkerboards": page.row("Before", list(map(_checkerboard, fixed, before)))
        + page.row("After", list(map(_checkerboard, fixed, after))),
        "colour": colour,
        "jacobian": page.row("Volume change", volumes),
    }


def _praise(after: dict[str, float | None]) -> str:
    signs = [f"{after['covered']:.0%} of the fixed mask lies in the moving scan"]
    if after["angle"] is not None:
        signs.append(f"the fibres agree to {after['angle']:.0f}°")
    return f"{', '.join(signs)}, and nothing in the warp or the loss points to a failure"


def save_report(result: Registration | Segmentation, path: PathLike) -> None:
    """Write a verdict, and the pictures and figures to check it by, as one HTML file."""
    if isinstance(result, Segmentation):
        return save_segmentation_report(result, path)
    metrics, scores = result.metrics, [["", "Before", "After"]]
    for key, (label, form) in _SCORES.items():
        if (values := [metrics[when][key] for when in ("before", "after")]) != [None, None]:
            scores.append([label, *("–" if x is None else form.format(x) for x in values)])
    transform = result.transform + (f", by {result.model}" if result.model else "")
    inputs = [
        ("Moving", result.moving.name, page.facts(result.moving)),
        ("Fixed", result.fixed.name, page.facts(result.fixed)),
        ("Transform", transform, f"{result.seconds:.1f} s"),
    ]
    body = page.filled(
        "registration",
        inputs=page.table(inputs),
        notes="".join(f'<p class="note">{escape(note)}</p>' for note in metrics["notes"]),
        scores=page.table(scores),
        ramp=", ".join("rgb({} {} {})".format(*colour) for colour in _RAMP),
        losses="".join(_curve(*stage) for stage in metrics["losses"].items()),
        **_pictures(result),
    )
    title = f"Registration of {result.moving.name}"
    page.save_page(path, title, metrics["doubts"], _praise(metrics["after"]), result.warnings, body)
