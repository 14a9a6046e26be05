"""Figures and the HTML report."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dwigeom.viz.diagrams import diagram
    from dwigeom.viz.exercises import check
    from dwigeom.viz.figures import draw_slice, plot_slices
    from dwigeom.viz.glyphs import plot_glyphs, plot_scene
    from dwigeom.viz.labels import plot_labels
    from dwigeom.viz.notebook import glue, is_quick, is_rehearsal, setup, steps
    from dwigeom.viz.recordings import recorded
    from dwigeom.viz.report import save_report
    from dwigeom.viz.results import plot_curves, plot_log, show_table
    from dwigeom.viz.sliders import slider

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
    "diagram": "diagrams",
    "check": "exercises",
    "slider": "sliders",
    "draw_slice": "figures",
    "plot_slices": "figures",
    "plot_glyphs": "glyphs",
    "plot_scene": "glyphs",
    "plot_labels": "labels",
    "glue": "notebook",
    "is_quick": "notebook",
    "is_rehearsal": "notebook",
    "setup": "notebook",
    "steps": "notebook",
    "recorded": "recordings",
    "save_report": "report",
    "plot_curves": "results",
    "plot_log": "results",
    "show_table": "results",
}


def __getattr__(name: str) -> Any:
    # Names resolve on first use, so that the report does not pay for matplotlib and plotly.
    if name in _HOMES:
        return getattr(import_module(f"dwigeom.viz.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'dwigeom.viz' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
