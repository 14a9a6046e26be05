"""The shape of a drawn brain, as a function of position and so free of any voxel size.

A template of ellipsoids and tubes, in RAS millimetres near MNI space, describes the right half.
Each subject bends it with a smooth warp and folds its own cortex. Shapes are given by their
depth: the distance to their surface, positive inside.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, normalize

from dwigeom.datasets.simulation.acquisition import tensor
from dwigeom.geometry import dot, rotation_matrix, unmask

Line = list[tuple[float, ...]]
# An ellipsoid is a tuple: centre, radii, and any angle in radians by which its front is raised.
# A tube is a line of points, each with a radius.
Shape = tuple[float, ...] | Line

# fmt: off
_LOBES: list[Shape] = [
    (5, -28, 23, 58, 63, 51), (4, 2, 22, 53, 56, 46), (8, 28, 7, 42, 40, 29),
    (13, -66, 4, 39, 34, 27), (42, -28, -5, 24, 49, 24, -0.25), (37, 1, -23, 20, 23, 17),
]
_CEREBELLUM: list[Shape] = [(22, -60, -37, 33, 27, 20), (0, -55, -24, 22, 18, 19)]
_STEM: list[Shape] = [
    [(5, -20, -4, 11), (4, -23, -16, 10), (2, -25, -31, 16), (0, -37, -46, 9), (0, -42, -60, 7)],
    [(7, -28, -30, 8), (18, -42, -34, 8), (22, -56, -35, 9)],
]
# White matter that no sulcus cuts: around the callosum, the cingulum, and the temporal stem.
_CORE: list[Shape] = [
    (0, -5, 12, 32, 36, 18), (0, -13, 0, 30, 20, 13), (0, -33, 17, 28, 10, 10),
    [(9, 38, 14, 3), (9, 16, 33, 4), (9, -16, 36, 4), (10, -45, 29, 4), (14, -50, 10, 3)],
    [(25, 24, -4, 5), (33, -2, -10, 4), (40, -28, -6, 6), (35, -52, 2, 8), (27, -74, 4, 5)],
]
_FISSURES: list[Shape] = [  # lateral, over the insula, and the cisterns before and behind the stem
    (57, -8, 4, 19, 38, 0.7, -0.4), (41, -2, 4, 0.8, 24, 13, -0.3), (34, 14, -17, 20, 1, 7, -0.6),
    (0, -3, -21, 13, 12, 9), (0, -37, -1, 11, 6, 7),
]
_VENTRICLES: list[Shape] = [  # the lateral in three parts, third, fourth, and the cisterna magna
    [(17, 27, 3, 2), (9, 18, 10, 4.5), (10, 0, 21, 4), (16, -22, 24, 3.6), (24, -40, 17, 5.5),
     (30, -45, 4, 5), (35, -28, -7, 1.5), (31, -10, -18, 1)],
    [(6, 19, 6, 3), (4, 5, 14, 4.5), (7, -9, 20, 4), (14, -25, 20, 3), (22, -37, 14, 3)],
    [(26, -44, 10, 4), (28, -58, 6, 3), (21, -74, 4, 0.5)],
    (0, -13, 1, 1.8, 14, 8), (0, -43, -31, 8, 4, 9), (0, -76, -42, 4, 13, 16),
]
# Each nucleus has a b = 0 signal relative to the cortex, and a share of aligned fibres.
_NUCLEI: list[tuple[Shape, float, float]] = [
    ((11, -19, 7, 11, 16, 10), 0.8, 0.33),  # thalamus
    ([(9, 10, -6, 6), (14, 15, 8, 8), (16, -1, 17, 5), (20, -20, 21, 3)], 0.95, 0.15),  # caudate
    ((26, 1, 1, 6.5, 18, 12), 0.76, 0.15),  # putamen
    ((20, -3, -2, 4.5, 8, 5.5), 0.5, 0.25),  # pallidum
    ([(23, -3, -20, 7), (27, -16, -18, 6), (29, -28, -9, 5), (22, -38, 1, 3)], 1.1, 0.15),
]  # the last is the amygdala and the hippocampus

# The bundles, named as in TractSeg: half a thickness in mm, and a course. Several span a sheet.
_COURSES: dict[str, tuple[float, list[Line]]] = {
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

# Each bundle's course, and the signs of x on which it lies.
BUNDLES = {
    name + side: (name, signs)
    for name in _COURSES
    for side, signs in (
        [("", [-1, 1])] if name in ("CC", "MCP") else [("_left", [-1]), ("_right", [1])]
    )
}
_WAVES = 48


def _curves(knots: Tensor, step: float) -> Tensor:
    """Round the polylines (L, K, C) by Chaikin's corner cutting, to points `step` mm apart."""
    count = int(knots[..., :3].diff(dim=1).norm(dim=-1).sum(1).max() / step) + 1
    points = knots.mT
    for _ in range(3):  # doubling puts a point at a quarter and at three quarters of each segment
        cuts = interpolate(points, scale_factor=2, mode="linear")
        points = torch.cat([points[..., :1], cuts[..., 2:-2], points[..., -1:]], -1)
    return interpolate(points, count, mode="linear", align_corners=True).mT


@cache
def _streamlines(bundle: str) -> tuple[Tensor, Tensor, float]:
    """Return points (S, 3) that cover the bundle's middle, the tangents there, and its radius."""
    name, signs = BUNDLES[bundle]
    radius, courses = _COURSES[name]
    knots = _curves(tensor(courses).transpose(0, 1), 4.0).transpose(0, 1)  # across a sheet
    lines = _curves(knots, 3.0)
    tangents = normalize(torch.gradient(lines, dim=1)[0].flatten(0, 1))
    # A left tangent points the other way along its line, so that both halves agree at x = 0.
    return (
        torch.cat([lines.flatten(0, 1) * tensor([sign, 1, 1]) for sign in signs]),
        torch.cat([tangents * tensor([1, sign, sign]) for sign in signs]),
        radius,
    )


def _depth_in_balls(points: Tensor, balls: Tensor) -> Tensor:
    return (balls[:, 3:] - torch.cdist(balls[:, :3], points)).amax(0)


def _depth(points: Tensor, shape: Shape) -> Tensor:
    if isinstance(shape, list):
        return _depth_in_balls(points, _curves(tensor([shape]), 2.0)[0])
    centre, radii = tensor(shape[:6]).view(2, 3, 1)
    scaled = rotation_matrix(tensor([-sum(shape[6:]), 0, 0])) @ (points.T - centre) / radii + 1e-6
    level = scaled.square().sum(0).sqrt()
    depth = (1 - level) * level / (scaled / radii).square().sum(0).sqrt()
    # That first-order estimate reaches too far past a thin ellipsoid's rim; its box does not.
    return depth.minimum(((1 - scaled.abs()) * radii).amin(0))


def _union(points: Tensor, shapes: list[Shape], blend: float = 0.5) -> Tensor:
    return _soft_max([_depth(points, shape) for shape in shapes], blend)


def _soft_max(depths: list[Tensor], blend: float) -> Tensor:
    stack = torch.stack(depths) / blend
    # The floor keeps clear of denormal floats, on which a CPU is many times slower.
    return blend * stack.maximum(stack.amax(0) - 20).logsumexp(0)


class Waves:
    """A random field of standard deviation `size`: a sum of plane waves of about `length` mm."""

    def __init__(
        self, rng: np.random.Generator, length: float, channels: int = 1, size: float = 1.0
    ) -> None:
        frequencies = 2 * np.pi / length / rng.uniform(0.75, 1.35, _WAVES)
        self.vectors = normalize(tensor(rng.normal(size=(_WAVES, 3)))).T * tensor(frequencies)
        self.phases = tensor(rng.uniform(0, 2 * np.pi, _WAVES))
        self.heights = tensor(rng.choice([-size, size], (_WAVES, channels)) * (2 / _WAVES) ** 0.5)

    def __call__(self, points: Tensor) -> Tensor:
        """Return the values (P, channels)."""
        return self.phases.addmm(points, self.vectors).sin_() @ self.heights

    def gradient(self, points: Tensor) -> Tensor:
        """Return the derivatives (P, channels, 3)."""
        slopes = torch.einsum("wc,iw->wci", self.heights, self.vectors)
        return torch.tensordot(self.phases.addmm(points, self.vectors).cos_(), slopes, 1)


class Anatomy:
    """One subject's brain. Methods take template points (P, 3), which `to_template` gives."""

    def __init__(self, rng: np.random.Generator) -> None:
        scale = rng.uniform(0.95, 1.05) * rng.uniform(0.97, 1.03, 3)
        self.linear = rotation_matrix(tensor(rng.uniform(-0.04, 0.04, 3))) * tensor(scale)
        self.shift = tensor(rng.uniform(-1.5, 1.5, 3))
        self.coarse = Waves(rng, 140, 3, 1.8)  # the two scales of the warp
        self.fine = Waves(rng, 55, 3, 0.6)
        # People's folds are alike but not the same: one pattern, with its waves shifted.
        self.folds = Waves(np.random.default_rng(0), 22)
        self.folia = Waves(rng, 22)
        self.folds.phases += tensor(rng.normal(0, 0.8, _WAVES))
        self.relief = Waves(rng, 35, 3)
        self.grain = Waves(rng, 16, 3)
        self.thickness = rng.uniform(2.4, 3.0)
        self.gap = rng.uniform(0.12, 0.4)
        self.ventricles = min(rng.gamma(2, 0.6), 4) - 0.6
        self.bias = Waves(rng, 300)
        self.texture = Waves(rng, 15, 3)
        self.girths = {name: rng.uniform(0.85, 1.15) for name in BUNDLES}
        self.lesions = tensor([])  # the centre and the radius of each

    def to_template(self, world: Tensor) -> Tensor:
        return world @ self.linear.T + self.shift + self.coarse(world) + self.fine(world)

    def jacobian(self, world: Tensor) -> Tensor:
        """Return the derivative (P, 3, 3) of `to_template`."""
        return self.linear + self.coarse.gradient(world) + self.fine.gradient(world)

    def envelope(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return the depth in the skull, the unfolded cerebrum, the cerebellum and the stem.

        Last come the points, mirrored into the right half.
        """
        half = points.clone()
        half[:, 0].abs_()
        cerebrum = _union(half, _LOBES, 2.5)
        cerebellum = _union(half, _CEREBELLUM, 2)
        stem = _union(half, _STEM)
        skull = _soft_max([cerebrum, cerebellum, stem + 2], 2.5) + 0.3 + 2 * self.gap
        return skull, cerebrum, cerebellum, stem, half

    def tissues(self, points: Tensor, width: float) -> tuple[Tensor, ...]:
        """Describe cubes of side `width` mm about the points.

        Returns:
            The direction (P, 3) of the fibres that belong to no bundle; the shares (P, 4) of CSF,
            nuclei, white and grey matter; the nearest nucleus's two properties (P, 2); and the
            share (P, 1) of lesion.
        """

        def inside(depth: Tensor, width: float = width) -> Tensor:
            return (0.5 + depth / width).clamp(0, 1)

        skull, cerebrum, cerebellum, stem, half = self.envelope(points)
        relief = self.relief(points)
        grain = self.grain(points)
        deepening, thickening, widening = relief.T
        gap = self.gap * (0.6 * widening + (points[:, 2] - 15) / 55).exp().clamp_max(4)
        thickness = self.thickness * (0.1 * thickening).exp()

        # Sulci are the zero set of a random field. Reading it on a shell around the middle of
        # each hemisphere makes them run inwards, at right angles to the surface.
        middle = points.clamp(tensor([0, -55, 0]), tensor([0, 20, 25]))
        middle[:, 0] = 24 * points[:, 0].sign()
        ray = points - middle
        lateral = half[:, 0]
        outward = normalize(ray)
        stretch = (32 / ray.norm(dim=1).clamp_min(8)) ** 0.7
        shell = middle + stretch[:, None] * ray
        slope = self.folds.gradient(shell)[:, 0]
        slope -= 0.7 * outward * dot(slope, outward)
        wall = self.folds(shell)[:, 0].abs() / (stretch * (slope.norm(dim=1) + 0.03))
        below = cerebrum.minimum(-cerebellum.maximum(stem) - gap)
        below = below.minimum(1.8 * lateral)  # medial sulci are shallower
        sulcus = wall.hypot((below - 15 - 4.5 * deepening).relu()).minimum((lateral - gap).relu())
        fissure = _union(half + tensor([1, 2, 2]) * relief, _FISSURES) + self.gap
        pial = -_soft_max([-below, gap - sulcus, fissure], 0.3)

        # The cerebellum's leaves fan out from its stalk, too thin for a scan to part them.
        fan = points - tensor([0, -42, -32])
        leaves = (11 * fan[:, 2].atan2(-fan[:, 1]) + 1.2 * self.folia(points)[:, 0]).cos()
        branches = (cerebellum - 13 + 5 * leaves) / 2 - 0.3
        white = inside(torch.stack([pial - thickness, branches, _union(half, _CORE), stem]).amax(0))
        # A sulcus narrower than the cube has its far wall in the cube too.
        solid = inside(pial) + inside(-sulcus - gap) * inside(below - 1)
        solid = solid.maximum(inside(cerebellum) * (1 - 0.06 * (-leaves).relu()))

        nucleus, nearest = torch.stack([_depth(half, shape) for shape, *_ in _NUCLEI], 1).max(1)
        nuclei = inside(nucleus)
        shares = torch.stack([nuclei, white * (1 - nuclei), (solid - white).relu() * (1 - nuclei)])
        shares *= 1 - inside(_union(half, _VENTRICLES) + self.ventricles)
        shares = torch.vstack([(1 - shares.sum(0)).relu(), shares]) * inside(skull)

        # Fibres run up a gyrus, and cross the cortex at right angles.
        fibres = outward
        for region, direction in (
            ((sulcus < below) & (pial < thickness - 0.5), normalize(slope)),
            (cerebellum > 0, normalize(fan)),
            (stem > 0, tensor([0, 0.4, 1])),
            (nucleus > 0, tensor([0, 0.5, 0])),
        ):
            fibres = direction.where(region[:, None], fibres)
        lesion = torch.zeros_like(skull)
        if len(self.lesions):  # each is a roughened ball
            lesion = inside(_depth_in_balls(points + grain, self.lesions), max(width, 2))
        properties = tensor([values for _, *values in _NUCLEI])[nearest]
        return normalize(fibres + 0.3 * grain), shares.T, properties, lesion[:, None]

    def bundle(self, points: Tensor, name: str) -> Tensor:
        """Return a bundle's direction (P, 3), as long as the bundle is dense.

        The density falls from 1 in the middle, through a half at the bundle's edge, to 0.
        """
        line, tangents, radius = _streamlines(name)
        radius *= 1.6 * self.girths[name]
        near = ((points > line.amin(0) - radius) & (points < line.amax(0) + radius)).all(1)
        closeness = torch.cdist(points[near], line).div_(-radius).add_(1).relu_()
        density = (closeness.amax(1, keepdim=True) / 0.75).clamp_max(1)
        return unmask(density * normalize(closeness.square_() @ tangents), near)

    def add_lesions(self, count: int, rng: np.random.Generator) -> None:
        """Put `count` lesions in the cerebral white matter."""
        centres = tensor([])
        while len(centres) < count:
            points = tensor(rng.normal([0, -15, 25], [28, 35, 16], (512, 3)))
            centres = torch.cat([centres, points[self.tissues(points, 5.0)[1][:, 2] > 0.99]])
        self.lesions = torch.column_stack([centres[:count], tensor(rng.uniform(3, 7, count))])
