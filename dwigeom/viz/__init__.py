"""Figures, the HTML reports and, from `viz.book`, what the chapters teach with."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dwigeom.viz.book.diagrams import diagram
    from dwigeom.viz.book.exercises import check
    from dwigeom.viz.book.notebook import glue, is_quick, is_rehearsal, setup, steps
    from dwigeom.viz.book.recordings import recorded
    from dwigeom.viz.book.tables import show_table
    from dwigeom.viz.curves import plot_curves, plot_log
    from dwigeom.viz.figures import draw_slice, plot_slices
    from dwigeom.viz.glyphs import plot_glyphs, plot_scene
    from dwigeom.viz.labels import plot_labels
    from dwigeom.viz.report import save_report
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
    "book.diagrams": ["diagram"],
    "book.exercises": ["check"],
    "book.notebook": ["glue", "is_quick", "is_rehearsal", "setup", "steps"],
    "book.recordings": ["recorded"],
    "sliders": ["slider"],
    "book.tables": ["show_table"],
    "curves": ["plot_curves", "plot_log"],
    "figures": ["draw_slice", "plot_slices"],
    "glyphs": ["plot_glyphs", "plot_scene"],
    "labels": ["plot_labels"],
    "report": ["save_report"],
}


def __getattr__(name: str) -> Any:
    # Names resolve on first use, so that the report does not pay for matplotlib and plotly.
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"dwigeom.viz.{module}"), name)
    raise AttributeError(f"module 'dwigeom.viz' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
