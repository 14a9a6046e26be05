"""HTML that needs no other file, from `templates/`: for reports, for runs and for the book."""

from base64 import b64encode
from io import BytesIO
from typing import Any

import jinja2
import PIL.Image

from dwigeom import __version__
from dwigeom.io.atomic import PathLike, atomic

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__name__),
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


def _png(picture: Any) -> str:
    """Take a tensor (rows, columns) or (rows, columns, 3) from 0 to 1, the lowest row first."""
    pixels = (255 * picture.nan_to_num().clamp(0, 1)).byte().flip(0).numpy()
    return data_url(PIL.Image.fromarray(pixels), "png", compress_level=1)


def save_page(path: PathLike, template: str, **content: Any) -> None:
    page = render(template, png=_png, version=__version__, **content)
    with atomic(path) as scratch:
        scratch.write_text(page, "utf-8", errors="backslashreplace")
