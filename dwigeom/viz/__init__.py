"""Figures, the HTML reports and, from `viz.book`, what the chapters teach with."""

import lazy_loader

# The names in __init__.pyi resolve on first use, so that a report does not wait for matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
