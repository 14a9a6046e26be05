"""The white-matter bundles of the simulator's template, named as in TractSeg."""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.datasets.simulation.drawn_anatomy import curve, tensor

# Half a thickness in mm, and the right half's course. Several courses span a sheet.
# fmt: off
_COURSES: dict[str, tuple[float, list[list[tuple[int, int, int]]]]] = {
    "CC": (5.0, [
        [(0, 21, -1), (7, 21, -1), (16, 32, -5), (16, 52, -10)],
        [(0, 32, 7), (8, 32, 7), (18, 42, 10), (18, 60, 12)],
        [(0, 16, 23), (14, 16, 23), (21, 22, 32), (15, 32, 48)],
        [(0, -8, 27), (17, -8, 27), (23, -8, 40), (15, -6, 64)],
        [(0, -30, 25), (17, -30, 26), (24, -36, 40), (16, -44, 64)],
        [(0, -42, 18), (12, -42, 19), (24, -58, 24), (18, -78, 36)],
        [(0, -35, 9), (12, -36, 10), (26, -58, 14), (16, -90, 4)]]),
    "MCP": (6.5, [[(0, -19, -30), (14, -20, -30), (20, -42, -35), (34, -62, -38)]]),
    "CST": (5.5, [
        [(3, -40, -64), (5, -24, -32), (14, -15, -11), (23, -11, 8), (27, -10, 30), (36, -8, 54)],
        [(3, -43, -64), (6, -29, -32), (16, -22, -11), (26, -22, 8), (26, -25, 32), (12, -30, 68)],
    ]),
    "FPT": (4.5, [
        [(4, -22, -28), (11, -12, -8), (16, 0, 6), (24, 18, 20), (18, 40, 36)],
        [(4, -24, -28), (12, -15, -8), (20, -7, 8), (25, 0, 28), (14, 6, 62)]]),
    "POPT": (4.5, [
        [(5, -34, -40), (14, -26, -12), (27, -25, 6), (28, -34, 30), (20, -44, 62)],
        [(5, -36, -40), (15, -28, -12), (30, -28, 6), (30, -48, 24), (22, -70, 42)]]),
    "ATR": (5.0, [[(9, -16, 7), (15, 1, 7), (22, 20, 7), (25, 36, 6), (22, 56, 3)]]),
    "OR": (5.5, [[(20, -27, 1), (35, -27, 2), (36, -50, 6), (30, -70, 6), (15, -90, 4)]]),
    "CG": (4.5, [[(8, 34, -2), (8, 40, 16), (8, 16, 33), (8, -16, 37), (9, -46, 30),
                  (13, -51, 8), (23, -34, -14), (25, -18, -27)]]),
    "SLF_II": (7.0, [[(36, -68, 30), (35, -42, 33), (33, -14, 34), (31, 12, 32), (30, 36, 22)]]),
    "AF": (6.0, [[(46, 20, 12), (39, 0, 24), (38, -28, 29), (40, -50, 22), (44, -48, 0),
                  (54, -30, -12)]]),
    "ILF": (6.0, [[(24, -86, -3), (37, -60, -4), (43, -34, -9), (43, -12, -19), (39, 8, -29)]]),
    "IFO": (4.0, [[(20, -88, 10), (35, -58, 2), (39, -28, -4), (34, -4, -9), (26, 18, -5),
                   (26, 36, 0), (22, 56, -2)]]),
    "UF": (5.5, [[(36, 10, -32), (38, -4, -20), (32, 4, -9), (22, 22, -10), (16, 46, -12)]]),
}
# fmt: on
_UNPAIRED = ("CC", "MCP")

# Each bundle's course, and the signs of x on which it lies.
BUNDLES = {name: (name, (-1, 1)) for name in _UNPAIRED} | {
    f"{name}_{side}": (name, (sign,))
    for name in _COURSES
    if name not in _UNPAIRED
    for side, sign in (("left", -1), ("right", 1))
}


@cache
def _streamlines(bundle: str) -> tuple[Tensor, Tensor]:
    """Return points (S, 3) that cover the bundle's middle, and the tangents there."""
    name, signs = BUNDLES[bundle]
    knots = tensor(_COURSES[name][1])
    if len(knots) > 1:
        knots = curve(knots.transpose(0, 1), 4.0).transpose(0, 1)
    lines = curve(knots, 3.0)
    tangents = normalize(torch.gradient(lines, dim=1)[0], dim=-1)
    # A left tangent points the other way along its line, so that both halves agree at x = 0.
    return (
        torch.cat([lines.flatten(0, 1) * tensor([sign, 1, 1]) for sign in signs]),
        torch.cat([tangents.flatten(0, 1) * tensor([1, sign, sign]) for sign in signs]),
    )


def bundle_at(points: Tensor, bundle: str, girth: float) -> tuple[Tensor, Tensor]:
    """Return a bundle's density (P,) and direction (P, 3), with its thickness scaled by `girth`.

    The density falls from 1 in the middle, through a half at the bundle's edge, to 0.
    """
    line, tangents = _streamlines(bundle)
    reach = 1.6 * girth * _COURSES[BUNDLES[bundle][0]][0]
    near = ((points > line.amin(0) - reach) & (points < line.amax(0) + reach)).all(1)
    closeness = torch.cdist(points[near], line).div_(-reach).add_(1).relu_()
    density, direction = points.new_zeros(len(points)), torch.zeros_like(points)
    density[near] = (closeness.amax(1) / 0.75).clamp_max(1)
    direction[near] = normalize(closeness.square_() @ tangents)
    return density, direction
