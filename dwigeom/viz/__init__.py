"""Figures, the HTML reports and, from `viz.book`, what the chapters teach with."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dwigeom.viz.book.diagrams import diagram
    from dwigeom.viz.book.exercises import check
    from dwigeom.viz.book.notebook import glue, is_quick, is_rehearsal, setup, steps
    from dwigeom.viz.book.recordings import recorded
    from dwigeom.viz.book.sliders import slider
    from dwigeom.viz.book.tables import show_table
    from dwigeom.viz.figures import draw_slice, plot_curves, plot_log, plot_slices
    from dwigeom.viz.glyphs import plot_glyphs, plot_scene
    from dwigeom.viz.labels import plot_labels
    from dwigeom.viz.report import save_report

__all__ = [
    "check",
    "diagram",
    "draw_slice",
    "glue",
    "is_quick",
    "is_rehearsal",
    "plot_curves",
    "plot_glyphs",
    "plot_labels",
    "plot_log",
    "plot_scene",
    "plot_slices",
    "recorded",
    "save_report",
    "setup",
    "show_table",
    "slider",
    "steps",
]

_HOMES = {
    "diagram": "book.diagrams",
    "check": "book.exercises",
    "glue": "book.notebook",
    "is_quick": "book.notebook",
    "is_rehearsal": "book.notebook",
    "setup": "book.notebook",
    "steps": "book.notebook",
    "recorded": "book.recordings",
    "show_table": "book.tables",
    "draw_slice": "figures",
    "plot_curves": "figures",
    "plot_log": "figures",
    "plot_slices": "figures",
    "plot_glyphs": "glyphs",
    "plot_scene": "glyphs",
    "plot_labels": "labels",
    "save_report": "report",
    "slider": "book.sliders",
}


def __getattr__(name: str) -> Any:
    # Names resolve on first use, so that the report does not pay for matplotlib and plotly.
    if name in _HOMES:
        return getattr(import_module(f"dwigeom.viz.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dwigeom.viz' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
