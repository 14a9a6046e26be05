"""A figure with a slider, which needs neither a kernel nor a network once it is drawn."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

from dwigeom.pages import data_url
from dwigeom.viz.book.notebook import is_rehearsal, show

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
        pictures.append(Image.fromarray(np.array(figure.canvas.buffer_rgba())))  # type: ignore[attr-defined]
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
    values = list(values)
    if is_rehearsal():
        values = [values[0], values[len(values) // 2], values[-1]]
    pictures = frames(draw, values)
    sources = [data_url(x, "webp", quality=70, alpha_quality=40, method=2) for x in pictures]
    labels, width = [*map(label.format, values)], pictures[0].width * 100 // _DPI
    show("slider", sources=sources, labels=labels, width=width, alt=alt, play=play)
