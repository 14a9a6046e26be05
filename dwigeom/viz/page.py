"""The parts of a report: one HTML file that needs no network and runs no script.

Pictures go straight from arrays to PNG, since importing matplotlib takes longer than that.
"""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from string import Template

import numpy as np
import torch
from PIL.Image import fromarray
from torch import Tensor

from dwigeom import __version__
from dwigeom.geometry import Grid, transform_points
from dwigeom.io import Image, Scan
from dwigeom.io.atomic import PathLike, atomic
from dwigeom.viz.style import AXIS_ENDS, PLANES

_PIXELS, _MOSAIC = 160, 8  # along the brain's longest side; slices in a mosaic


class Slices:
    """The world points (rows, columns, 3) of slices through a scan's brain, on `like`'s device."""

    def __init__(self, scan: Scan | Image, like: Tensor) -> None:
        self.grid = Grid.of(scan)
        voxels = like.new_tensor(np.argwhere(scan.brain))
        self._brain = transform_points(like.new_tensor(scan.affine), voxels)
        margin = 2 * max(self.grid.spacing)
        self._low, self._high = self._brain.amin(0) - margin, self._brain.amax(0) + margin

    def _through(self, point: Tensor, view: str) -> Tensor:
        (across, up, _), low, high = PLANES[view], self._low.tolist(), self._high.tolist()
        step = float((self._high - self._low).max()) / _PIXELS
        columns = torch.arange(low[across], high[across], step).to(point)
        rows = torch.arange(high[up], low[up], -step).to(point)
        plane = point.repeat(len(rows), len(columns), 1)
        plane[..., across], plane[..., up] = columns, rows[:, None]
        return plane

    def three(self) -> list[Tensor]:
        """A little above and beside the centre lie the large tracts, and no midline fissure."""
        shift = (self._high - self._low) * self._low.new_tensor([0.04, 0, 0.05])
        return [self._through(self._brain.mean(0) + shift, view) for view in PLANES]

    def axial(self) -> list[Tensor]:
        """Evenly from the bottom of the brain to its top, less the few voxels at either end."""
        some = self._brain[:: len(self._brain) // 10_000 + 1]
        low, high = some.quantile(some.new_tensor([0.03, 0.97]), 0)
        shares = np.linspace(0, 1, _MOSAIC)
        return [self._through(low.lerp(high, share), "axial") for share in shares]


def _slice(picture: Tensor, caption: str, view: str) -> str:
    pixels = (255 * picture.nan_to_num().clamp(0, 1)).byte().numpy(force=True)
    png, (across, up, _) = io.BytesIO(), PLANES[view]
    fromarray(pixels).save(png, "png", compress_level=1)
    left, right = AXIS_ENDS[across][0], AXIS_ENDS[across][1]
    return (
        f'<div class="slice" style="flex: {pixels.shape[1]}"><img alt="{caption}, {view}" '
        f'src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        f'<span class="left">{left}</span><span class="right">{right}</span>'
        f'<span class="top">{AXIS_ENDS[up][1]}</span></div>'
    )


def _figure(caption: str, pictures: Sequence[Tensor], views: Iterable[str], layout: str) -> str:
    caption = escape(caption)
    cells = "".join(_slice(x, caption, view) for x, view in zip(pictures, views, strict=True))
    return f'<figure><figcaption>{caption}</figcaption><div class="{layout}">{cells}</div></figure>'


def row(caption: str, pictures: Sequence[Tensor]) -> str:
    """Show the pictures of `Slices.three`: grey or RGB, from 0 to 1."""
    return _figure(caption, pictures, PLANES, "row")


def mosaic(caption: str, pictures: Sequence[Tensor]) -> str:
    """Show the pictures of `Slices.axial`."""
    return _figure(caption, pictures, ["axial"] * len(pictures), "mosaic")


def flicker(rows: dict[str, list[Tensor]]) -> str:
    """Show two rows in one place, in turn, with buttons that hold either of them."""
    buttons = "".join(
        f'<label><input type="radio" name="flicker" value="{place}"{" checked" * (place == 2)}> '
        f"{escape(name)}</label>"
        for place, name in enumerate([*rows, "In turn"])
    )
    stack = "".join(row(*named) for named in rows.items())
    return f'<div class="flicker">{buttons}<div class="stack">{stack}</div></div>'


def edges(regions: Tensor) -> Tensor:
    """Tell which pixels of a slice lie in another region than the next one down or across."""
    return (regions != regions.roll(-1, 0)) | (regions != regions.roll(-1, 1))


def table(rows: Iterable[Sequence[object]]) -> str:
    """The first cell of each row is its heading."""
    lines = []
    for heading, *cells in ([escape(str(cell)) for cell in cells] for cells in rows):
        lines.append(f"<tr><th>{heading}</th>{''.join(f'<td>{x}</td>' for x in cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"


def facts(given: Scan | Image) -> str:
    what = "a 3-D image"
    if isinstance(given, Scan):
        what = ", ".join(f"{len(shell.volumes)} at b = {shell.b:.0f}" for shell in given.shells)
    return f"{' × '.join(f'{size:.3g}' for size in given.voxel_size)} mm; {what}"


def filled(name: str, **parts: str) -> str:
    """Return one of this package's HTML files, with `parts` of HTML in their places."""
    text = resources.files("dwigeom.viz").joinpath(f"{name}.html").read_text("utf-8")
    return Template(text).substitute(parts)


def save_page(
    path: PathLike, title: str, doubts: Sequence[str], praise: str, said: Sequence[str], body: str
) -> None:
    """Write a report. Its verdict comes first: the `doubts` or, with none, the `praise`.

    What was `said` about the inputs comes next. That was dealt with, so it does not weigh on it.
    """
    notes = "".join(f'<p class="note">Warning: {escape(warning)}.</p>' for warning in said)
    page = filled(
        "page",
        title=escape(title),
        verdict="Doubtful" if doubts else "Good",
        reasons="".join(f"<li>{escape(x[:1].upper() + x[1:])}.</li>" for x in doubts or [praise]),
        body=notes + body,
        version=__version__,
    )
    with atomic(path) as scratch:
        scratch.write_text(page, "utf-8", errors="backslashreplace")
