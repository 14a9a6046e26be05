"""What all figures share: colours that suit light and dark pages, and the anatomical planes."""

INK = "#7b7b7b"  # a contrast of about 4.2 with both white and the book's dark background
COLOURS = ["#2f86d6", "#d9730d", "#1f9e72", "#c45ab3", "#d64550", "#9a8c1a"]

AXIS_ENDS = ("LR", "PA", "IS")
PLANES = {"axial": (0, 1, 2), "coronal": (0, 2, 1), "sagittal": (1, 2, 0)}


def plane_axes(plane: str) -> tuple[int, int, int]:
    """Return the world axes that run rightwards, upwards and through the page."""
    if plane not in PLANES:
        raise ValueError(f"the plane must be one of {', '.join(PLANES)}, not {plane!r}")
    return PLANES[plane]
