"""What the reports share. Each is one HTML file that needs no network and runs no script.

Their words and layout are in `templates/`. Pictures go straight from tensors to PNG, since
importing matplotlib takes longer than that.
"""

from base64 import b64encode
from collections.abc import Callable
from io import BytesIO
from typing import Any

import jinja2
import numpy as np
import PIL.Image
from torch import Tensor

from dwigeom import __version__
from dwigeom.io import Image, Scan
from dwigeom.io.atomic import PathLike, atomic
from dwigeom.pairwise.features import brain_points
from dwigeom.viz.style import AXIS_ENDS, PLANES, plane_points

_PIXELS, _MOSAIC = 160, 8  # along the brain's longest side; slices in a mosaic
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("dwigeom.viz"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)


def render(template: str, **content: Any) -> str:
    """Fill in one of `templates/`. Any text in `content` is escaped."""
    return _TEMPLATES.get_template(f"{template}.html").render(content)


def data_url(picture: PIL.Image.Image, kind: str, **options: int) -> str:
    picture.save(file := BytesIO(), kind, **options)
    return f"data:image/{kind};base64,{b64encode(file.getvalue()).decode()}"


def _png(picture: Tensor) -> str:
    pixels = (255 * picture.nan_to_num().clamp(0, 1)).byte().flip(0).numpy()
    return data_url(PIL.Image.fromarray(pixels), "png", compress_level=1)


def save_page(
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
    page = render(
        template,
        scan=scan,
        planes={plane: pictures(cut(plane, aside)) for plane in PLANES},
        mosaic=[mosaic(cut("axial", at)) for at in np.linspace(bottom, top, _MOSAIC)],
        png=_png,
        PLANES=PLANES,
        AXIS_ENDS=AXIS_ENDS,
        version=__version__,
        **content,
    )
    with atomic(path) as scratch:
        scratch.write_text(page, "utf-8", errors="backslashreplace")
