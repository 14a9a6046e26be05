"""What every chapter needs: a plot style, the sample, and numbers to quote in its text."""

import html
import os
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import plotly.io
import torch
from cycler import cycler

from dwigeom import datasets
from dwigeom.io import InputWarning
from dwigeom.training.recipe import profile
from dwigeom.viz.recordings import needs
from dwigeom.viz.style import COLOURS, INK

_STYLE: dict[Any, Any] = {
    **dict.fromkeys(["text.color", "axes.labelcolor", "axes.edgecolor"], INK),
    **dict.fromkeys(["xtick.color", "ytick.color", "grid.color"], INK),
    **dict.fromkeys(["figure.facecolor", "axes.facecolor"], "none"),
    **dict.fromkeys(["axes.spines.top", "axes.spines.right", "legend.frameon"], False),
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.titlesize": "medium",
    "figure.constrained_layout.use": True,
    "figure.figsize": (6.6, 3.3),
    "font.size": 12.5,
    "grid.alpha": 0.25,
    "lines.linewidth": 2,
}


class _Notes:
    """Shows warnings as before, but a missing download as a note on the page, and only once."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show, self.said = show, False

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        from IPython.display import HTML, display

        if not isinstance(message, InputWarning) or "could not be fetched" not in str(message):
            self.show(message, *details, **more)
        elif not self.said:
            self.said = True
            note = (
                '<div class="admonition warning"><p class="admonition-title">Simulated data</p>'
                "<p>Figures and numbers on this page come from drawn brains, so the "
                "anatomy will not look as the text describes it. The reason: "
                f"{html.escape(str(message))}</p></div>"
            )
            display(HTML(note))


def steps(wanted: int) -> int:
    """Return the steps for a chapter's own loop: all that are `wanted`, but in a rehearsal."""
    return min(wanted, int(os.environ.get("DWIGEOM_MAX_STEPS") or wanted))


def is_rehearsal() -> bool:
    """Tell whether `DWIGEOM_MAX_STEPS` cuts training short, so that no result can be relied on."""
    return bool(os.environ.get("DWIGEOM_MAX_STEPS"))


def is_quick() -> bool:
    """Tell whether a chapter trains as its text describes: the whole of the quick profile."""
    return profile() == "quick" and not is_rehearsal()


def setup() -> datasets.Subject:
    """Set the book's plot style, seed torch, and return the sample. For use in a notebook.

    If the sample or a person cannot be fetched, a visible note says that a drawn brain stands in.
    Either way the sample's `source` is glued under that name, for captions.

    It also defines `%%needs PACKAGE`, for a cell whose recorded output stands in without that.
    """
    from IPython import get_ipython
    from matplotlib import pyplot
    from matplotlib_inline.backend_inline import set_matplotlib_formats

    pyplot.close(pyplot.figure())  # the notebook's backend applies its own style when it starts
    mpl.rcParams.update(_STYLE)
    set_matplotlib_formats("retina")
    plotly.io.renderers.default = "plotly_mimetype"
    config = {"displaylogo": False, "showSendToCloud": False}
    plotly.io.renderers["plotly_mimetype"].config = config
    warnings.filterwarnings("ignore", "IProgress not found")  # on importing DIPY, about its bars
    warnings.filterwarnings("ignore", ".*splits shrank")  # a rehearsal's folder is small
    if shell := get_ipython():
        shell.register_magic_function(needs, "cell")
    torch.manual_seed(0)
    torch.set_printoptions(precision=3, sci_mode=False)

    if not isinstance(warnings.showwarning, _Notes):
        warnings.showwarning = _Notes(warnings.showwarning)
    subject = datasets.sample()
    glue(source=subject.source)
    if not is_quick():
        cut = ", cut short for a rehearsal" * is_rehearsal()
        print(f"The text describes the quick profile. This page ran the {profile()} one{cut}.")
    return subject


def glue(**values: Any) -> None:
    """Record numbers or strings, unseen, for the book's `glue:text` role to quote."""
    from IPython.display import display

    prefix = "application/papermill.record/"  # MyST-NB's mark for output that is not shown
    for name, value in values.items():
        text = repr(value.item() if hasattr(value, "item") else value)
        record = {"scrapbook": {"name": name, "mime_prefix": prefix}}
        display({f"{prefix}text/plain": text}, raw=True, metadata=record)
