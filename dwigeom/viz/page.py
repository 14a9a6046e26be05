"""HTML that needs no other file, from `templates/`: for the reports and for the book."""

from base64 import b64encode
from io import BytesIO
from typing import Any

import jinja2
import PIL.Image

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
