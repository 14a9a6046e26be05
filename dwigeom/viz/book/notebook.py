"""What every chapter needs: a plot style, the sample, and numbers to quote in its text."""

import os
import warnings
from typing import Any

import plotly.io
import torch
from matplotlib import pyplot as plt

from dwigeom import datasets
from dwigeom.io import InputWarning
from dwigeom.pages import render
from dwigeom.training.profiles import profile
from dwigeom.viz.book.recordings import needs
from dwigeom.viz.style import COLOURS, INK

_INKED = (
    "text.color",
    "axes.labelcolor",
    "axes.edgecolor",
    "xtick.color",
    "ytick.color",
    "grid.color",
)
_STYLE: dict[Any, Any] = dict.fromkeys(_INKED, INK) | {
    "figure.facecolor": "none",
    "axes.facecolor": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "axes.prop_cycle": plt.cycler(color=COLOURS),
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "figure.figsize": (6.6, 3.3),
    "font.size": 12.5,
    "grid.alpha": 0.25,
    "lines.linewidth": 2,
}


def show(template: str, **content: Any) -> None:
    """Display one of `templates/book/` in a notebook."""
    from IPython.display import HTML, display

    display(HTML(render(f"book/{template}", **content)))


class _Notes:
    """Shows warnings as before, but a missing download as a note on the page, and only once."""

    def __init__(self) -> None:
        self.show_warning: Any = warnings.showwarning
        self.said = False

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        if not isinstance(message, InputWarning) or "could not be fetched" not in str(message):
            self.show_warning(message, *details, **more)
        elif not self.said:
            self.said = True
            show("simulated", reason=message)


def steps(wanted: int) -> int:
    """Say how many steps a chapter's own loop takes.

    Args:
        wanted: the steps that the chapter's text describes.

    Returns:
        That number, or `DWIGEOM_MAX_STEPS` if it is set and is less.
    """
    return min(wanted, int(os.environ.get("DWIGEOM_MAX_STEPS") or wanted))


def is_rehearsal() -> bool:
    """Tell whether `DWIGEOM_MAX_STEPS` cuts training short, so that no result can be relied on.

    Returns:
        True if that variable is set.
    """
    return bool(os.environ.get("DWIGEOM_MAX_STEPS"))


def is_quick() -> bool:
    """Tell whether a chapter trains as its text describes.

    Returns:
        True in the quick profile, unless this is a rehearsal.
    """
    return profile() == "quick" and not is_rehearsal()


def setup() -> datasets.Subject:
    """Set the book's plot style, seed torch, and return the sample. For use in a notebook.

    If the sample or a person cannot be fetched, a visible note says that a drawn brain stands in.
    Either way the sample's `source` is glued under that name, for captions.

    It also defines `%%needs PACKAGE`, for a cell whose recorded output stands in without that.

    Returns:
        What `datasets.sample` returns.
    """
    from IPython import get_ipython
    from matplotlib_inline.backend_inline import set_matplotlib_formats

    plt.close(plt.figure())  # the notebook's backend applies its own style when it starts
    plt.rcParams.update(_STYLE)
    set_matplotlib_formats("retina")
    plotly.io.renderers.default = "plotly_mimetype"
    plotly.io.renderers["plotly_mimetype"].config = {"displaylogo": False, "showSendToCloud": False}
    # One comes on importing DIPY, about its bars; the other from a rehearsal's small folder.
    warnings.filterwarnings("ignore", "IProgress not found|.*splits shrank")
    if shell := get_ipython():
        shell.register_magic_function(needs, "cell")
    torch.manual_seed(0)
    torch.set_printoptions(precision=3, sci_mode=False)

    if not isinstance(warnings.showwarning, _Notes):
        warnings.showwarning = _Notes()
    subject = datasets.sample()
    glue(source=subject.source)
    if not is_quick():
        cut = ", cut short for a rehearsal" * is_rehearsal()
        print(f"The text describes the quick profile. This page ran the {profile()} one{cut}.")
    return subject


def glue(**values: Any) -> None:
    """Record numbers or strings, unseen, for the book's `glue:text` role to quote.

    Args:
        **values: each under the name by which the text quotes it.
    """
    from IPython.display import display

    prefix = "application/papermill.record/"  # MyST-NB's mark for output that is not shown
    for name, value in values.items():
        text = repr(value.item() if hasattr(value, "item") else value)
        record = {"scrapbook": {"name": name, "mime_prefix": prefix}}
        display({f"{prefix}text/plain": text}, raw=True, metadata=record)
