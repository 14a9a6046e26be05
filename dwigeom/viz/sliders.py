"""A figure with a slider, which needs neither a kernel nor a network once it is drawn."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

from dwigeom.viz.notebook import is_rehearsal
from dwigeom.viz.page import filled

_DPI = 130


def frames(draw: Callable[[Any], Figure], values: Iterable[Any]) -> list[Image.Image]:
    """Draw each value. All frames take the first one's layout, so that nothing shakes."""
    pictures, places = [], list[Any]()
    for value in values:
        figure = draw(value)
        figure.set_dpi(_DPI)
        if places:
            figure.set_layout_engine("none")
            for ax, place in zip(figure.axes, places, strict=True):
                ax.set_position(place)
        figure.canvas.draw()
        places = places or [ax.get_position(original=True) for ax in figure.axes]
        canvas: Any = figure.canvas
        pictures.append(
            Image.frombytes("RGBA", canvas.get_width_height(), bytes(canvas.buffer_rgba()))
        )
        plt.close(figure)
    return pictures


def slider(
    draw: Callable[[Any], Figure],
    values: Iterable[Any],
    label: str,
    *,
    alt: str,
    play: bool = False,
) -> None:
    """Show the matplotlib figure `draw(value)` in a notebook, with a slider over the `values`.

    Args:
        draw: returns a new figure. It should fix its axes' limits and its colour scale.
        values: a dozen or two. Each adds about 30 kB to the page.
        label: a format for the value, such as "turn: {:.0f}°".
        alt: says what the figure shows, for a reader who cannot see it.
        play: start to move at once, unless the reader's browser asks for less motion.
    """
    from IPython.display import HTML, display

    values, images = list(values), []
    if is_rehearsal():
        values = [values[0], values[len(values) // 2], values[-1]]
    for n, (value, picture) in enumerate(zip(values, frames(draw, values), strict=True)):
        picture.save(file := io.BytesIO(), "webp", quality=70, alpha_quality=40, method=2)
        hidden = "display: none" if n else ""
        images.append(
            f'<img src="data:image/webp;base64,{base64.b64encode(file.getvalue()).decode()}" '
            f'alt="{html.escape(alt)}" data-label="{html.escape(label.format(value))}" '
            f'width="{picture.width * 100 // _DPI}" style="max-width: 100%; {hidden}">'
        )
    first, last = html.escape(label.format(values[0])), str(len(values) - 1)
    display(
        HTML(
            filled("slider", images="".join(images), label=first, last=last, play=str(play).lower())
        )
    )
