"""The reports of a registration, of a segmentation and of a template.

Each is one HTML file that needs no network and runs no script. Their words and layout are in
`pages/templates/`. Pictures go straight from tensors to PNG, as importing matplotlib is slow.
"""

from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dwigeom.anatomy import CSF, GREY, TISSUES
from dwigeom.geometry import Grid, polar_rotation, sample
from dwigeom.io import Image, Scan
from dwigeom.io.atomic import PathLike
from dwigeom.pages import save_page
from dwigeom.pairwise.features import brain_points
from dwigeom.pairwise.schedule import precedence
from dwigeom.signal import colour_fa, fit_tensors, fractional_anisotropy, mean_diffusivity
from dwigeom.tasks import Registration, Segmentation
from dwigeom.viz.style import AXIS_ENDS, PLANES, label_colours, plane_points

_PIXELS, _MOSAIC = 160, 8  # along the brain's longest side; slices in a mosaic
_SQUARE = 20  # pixels along a checkerboard square
_BUNDLE, _FLUID = 0.4, 1.8e-3  # an FA, and a diffusivity in mm²/s
_BRIGHT = 0.75  # of an image's range
_ORANGE, _BLUE = (1.0, 0.6, 0.1), (0.2, 0.6, 1.0)  # of outlines
_RAMP = (33, 102, 172), (247, 247, 247), (178, 24, 43)  # at half, the same and twice the volume


def save_report(result: Registration | Segmentation, path: PathLike) -> None:
    """Write a verdict, and the pictures and figures to check it by, as one HTML file.

    Args:
        result: what `register` or `segment` returned.
        path: the file to write. It opens with no network.
    """
    if isinstance(result, Segmentation):
        _save_segmentation(result, path)
    else:
        _save_registration(result, path)


def _save_page(
    path: PathLike,
    template: str,
    scan: Scan | Image,
    pictures: Callable[[Tensor], dict[str, Tensor]],
    mosaic: Callable[[Tensor], Tensor],
    **content: Any,
) -> None:
    """Write a report with slices through the brain of a scan.

    Args:
        path: the HTML file.
        template: its name in `templates/`.
        scan: has the mask that places the slices.
        pictures: takes a slice's world points (rows, columns, 3) to grey or RGB pictures from 0 to
            1, by name. Each is shown in three planes.
        mosaic: likewise gives the one picture that is shown in a series of axial slices.
        **content: what else the template shows. That includes the `doubts`, which decide the
            verdict, and the `warnings` about the inputs, which were dealt with and so do not.
    """
    brain = brain_points(scan, 100_000)
    low, high = brain.min(0), brain.max(0)
    size = high - low + 4 * max(scan.voxel_size)

    def cut(plane: str, at: np.ndarray) -> Tensor:
        return plane_points((low + high) / 2, size, max(size) / _PIXELS, plane, at).float()

    # A little above and beside the centre lie the large tracts, and no midline fissure.
    aside = brain.mean(0) + size * [0.04, 0, 0.05]
    bottom, top = np.quantile(brain, [0.03, 0.97], 0)
    save_page(
        path,
        template,
        scan=scan,
        planes={plane: pictures(cut(plane, aside)) for plane in PLANES},
        mosaic=[mosaic(cut("axial", at)) for at in np.linspace(bottom, top, _MOSAIC)],
        PLANES=PLANES,
        AXIS_ENDS=AXIS_ENDS,
        **content,
    )


def _grey(values: Tensor) -> Tensor:
    """Show a slice of tensors by its FA, and one of an image as it is."""
    return 1.3 * fractional_anisotropy(values) if values.ndim == 4 else values / 1.1


def _checkerboard(fixed: Tensor, moving: Tensor) -> Tensor:
    is_odd = (np.indices(fixed.shape[:2]) // _SQUARE).sum(0) % 2 == 1
    picture = _grey(fixed)[..., None] * fixed.new_tensor([0.77, 0.96, 1.15])
    picture[is_odd] = _grey(moving)[is_odd].outer(fixed.new_tensor([1.15, 0.96, 0.77]))
    return picture


def _volume_change(jacobian: Tensor) -> Tensor:
    volume = jacobian.det()[..., None]
    shade = volume.clamp(0.5, 2).log2()
    smaller, same, larger = volume.new_tensor(_RAMP) / 255
    colours = same.lerp(smaller.where(shade < 0, larger), shade.abs())
    return colours.where(volume > 0, volume.new_tensor([1, 1, 0]))


def _outline(picture: Tensor, regions: Tensor, colour: tuple[float, ...] = _ORANGE) -> Tensor:
    """Colour each pixel of a `picture` (rows, columns, 1 or 3) on a border between `regions`."""
    edges = (regions != regions.roll(1, 0)) | (regions != regions.roll(-1, 1))
    return picture.new_tensor(colour).where(edges[..., None], picture)


def _save_registration(result: Registration, path: PathLike) -> None:
    grid, jacobians = result.deformation.grid, result.deformation.jacobian()
    fixed_values, moving_values = result.scorer.fixed.cpu(), result.scorer.moving.cpu()
    fixed_brain, moving_brain = (
        jacobians.new_tensor(x.brain) for x in (result.fixed, result.moving)
    )
    outline_moving = precedence(result.moving) > precedence(result.fixed)  # it gives better lines

    def moving_at(points: Tensor) -> Tensor:
        values, brain = (
            sample(x, Grid.of(result.moving), points) for x in (moving_values, moving_brain)
        )
        return values * (brain > 0.5)[..., None, None] if values.ndim == 4 else values

    def aligned(points: Tensor) -> tuple[Tensor, Tensor]:
        targets = sample(result.deformation.positions, grid, points, outside="border")
        return sample(fixed_values, grid, points), moving_at(targets)

    def pictures(points: Tensor) -> dict[str, Tensor]:
        fixed, moving = aligned(points)
        jacobian = sample(jacobians, grid, points, outside="border")
        brain = sample(fixed_brain, grid, points)[..., None] > 0.5
        found = {
            "fixed": _grey(fixed),
            "registered": _grey(moving),
            "before": _checkerboard(fixed, moving_at(points)),
            "after": _checkerboard(fixed, moving),
            "volume_change": _volume_change(jacobian) * brain,
        }
        if fixed.ndim == moving.ndim == 4:
            rotation = polar_rotation(jacobian)
            found["fixed_colour"] = 1.5 * colour_fa(fixed)
            found["registered_colour"] = 1.5 * colour_fa(rotation.mT @ moving @ rotation)
        return found

    def mosaic(points: Tensor) -> Tensor:
        """Draw the bundles and fluid of one side, or an image's bright parts, over the other."""
        lines, beneath = aligned(points)
        if outline_moving:
            lines, beneath = beneath, lines
        maps = [0 * lines, lines / _BRIGHT]
        if lines.ndim == 4:
            maps = [mean_diffusivity(lines) / _FLUID, fractional_anisotropy(lines) / _BUNDLE]
        fluid, bright = torch.nn.functional.avg_pool2d(torch.stack(maps), 5, 1, 2) > 1  # no specks
        return _outline(_outline(_grey(beneath)[..., None], fluid, _BLUE), bright)

    _save_page(
        path,
        "registration",
        result.fixed,
        pictures,
        mosaic,
        doubts=result.metrics["doubts"],
        warnings=result.warnings,
        result=result,
        outline_moving=outline_moving,
        ramp=_RAMP,
    )


def _save_segmentation(result: Segmentation, path: PathLike) -> None:
    scan, grid, labels = result.scan, Grid.of(result.scan), torch.tensor(result.labels)
    b0 = torch.tensor(scan.b0 / max(np.percentile(scan.b0[result.brain_mask], 98), 1e-30))
    fa, colours = fractional_anisotropy(fit_tensors(scan)), label_colours(len(result.classes))

    def pictures(points: Tensor) -> dict[str, Tensor]:
        regions = sample(labels, grid, points, nearest=True)
        return {"b0": sample(b0, grid, points), "labels": b0.new_tensor(colours)[regions.long()]}

    def mosaic(points: Tensor) -> Tensor:
        regions = sample(labels, grid, points, nearest=True)
        if result.classes == TISSUES:  # a line in every sulcus would hide the scan
            regions[regions == CSF] = GREY
        return _outline(1.3 * sample(fa, grid, points)[..., None], regions)

    counts = np.bincount(result.labels.ravel(), minlength=len(colours))[1:]
    millilitres = counts * abs(np.linalg.det(scan.affine)) / 1000
    _save_page(
        path,
        "segmentation",
        scan,
        pictures,
        mosaic,
        doubts=result.doubts,
        warnings=scan.warnings,
        classes=[*zip(result.classes, 255 * colours[1:], millilitres, strict=True)],
        structures=result.volumes,
    )


def save_template_report(template: Scan, scans: dict[str, dict[str, Any]], path: PathLike) -> None:
    """`scans` has each one's name, and the `metrics` of its registration to the template."""
    angles = {name: metrics["after"]["angle"] or 0 for name, metrics in scans.items()}
    doubts, usual = {}, median(angles.values())
    for name, angle in angles.items():
        outlier = f"its fibres are {angle:.0f}° off, and the usual is {usual:.0f}°"
        doubts[name] = scans[name]["doubts"] or ([outlier] if angle > usual + 10 else [])
    grid = Grid.of(template)
    order = sorted(scans, key=lambda name: (not doubts[name], -angles[name]))
    b0, colours = torch.tensor(template.b0) / 2500, 1.5 * colour_fa(fit_tensors(template))
    _save_page(
        path,
        "template",
        template,
        lambda points: {"b0": sample(b0, grid, points)},
        lambda points: sample(colours, grid, points),
        doubts=[f"for {name}, {doubt}" for name in order for doubt in doubts[name]],
        warnings=[x for name in order for x in scans[name]["warnings"] if x not in doubts[name]],
        rows=[(name, doubts[name], scans[name]["after"]) for name in order],
    )
