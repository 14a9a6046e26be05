"""The shape of a simulated brain, as a function of position and so free of any voxel size.

A template of ellipsoids and tubes, in RAS millimetres near MNI space, describes the right half.
Each subject bends it with a smooth warp and folds its own cortex. Shapes are given by their
depth: the distance to their surface, positive inside.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, normalize

from dwigeom.geometry import rotation_matrix

# An ellipsoid is a tuple: centre, radii, and the angle in radians by which its front is raised.
# A tube is a list of points, each with a radius.
Shape = tuple[float, ...] | list[tuple[float, ...]]

# fmt: off
_LOBES: list[Shape] = [
    (5, -28, 23, 58, 63, 51, 0), (4, 2, 22, 53, 56, 46, 0), (8, 28, 7, 42, 40, 29, 0),
    (13, -66, 4, 39, 34, 27, 0), (42, -28, -5, 24, 49, 24, -0.25), (37, 1, -23, 20, 23, 17, 0),
]
_CEREBELLUM: list[Shape] = [(22, -60, -37, 33, 27, 20, 0), (0, -55, -24, 22, 18, 19, 0)]
_STEM: list[Shape] = [
    [(5, -20, -4, 11), (4, -23, -16, 10), (2, -25, -31, 16), (0, -37, -46, 9), (0, -42, -60, 7)],
    [(7, -28, -30, 8), (18, -42, -34, 8), (22, -56, -35, 9)],
]
# White matter that no sulcus cuts: around the callosum, the cingulum, and the temporal stem.
_CORE: list[Shape] = [
    (0, -5, 12, 32, 36, 18, 0), (0, -13, 0, 30, 20, 13, 0), (0, -33, 17, 28, 10, 10, 0),
    [(9, 38, 14, 3), (9, 16, 33, 4), (9, -16, 36, 4), (10, -45, 29, 4), (14, -50, 10, 3)],
    [(25, 24, -4, 5), (33, -2, -10, 4), (40, -28, -6, 6), (35, -52, 2, 8), (27, -74, 4, 5)],
]
_FISSURES: list[Shape] = [  # lateral, over the insula, and the cisterns before and behind the stem
    (57, -8, 4, 19, 38, 0.7, -0.4), (41, -2, 4, 0.8, 24, 13, -0.3), (34, 14, -17, 20, 1, 7, -0.6),
    (0, -3, -21, 13, 12, 9, 0), (0, -37, -1, 11, 6, 7, 0),
]
_VENTRICLES: list[Shape] = [  # the lateral in three parts, third, fourth, and the cisterna magna
    [(17, 27, 3, 2), (9, 18, 10, 4.5), (10, 0, 21, 4), (16, -22, 24, 3.6), (24, -40, 17, 5.5),
     (30, -45, 4, 5), (35, -28, -7, 1.5), (31, -10, -18, 1)],
    [(6, 19, 6, 3), (4, 5, 14, 4.5), (7, -9, 20, 4), (14, -25, 20, 3), (22, -37, 14, 3)],
    [(26, -44, 10, 4), (28, -58, 6, 3), (21, -74, 4, 0.5)],
    (0, -13, 1, 1.8, 14, 8, 0), (0, -43, -31, 8, 4, 9, 0), (0, -76, -42, 4, 13, 16, 0),
]
# Each nucleus has a b = 0 signal relative to the cortex, and a share of aligned fibres.
_NUCLEI: list[tuple[Shape, float, float]] = [
    ((11, -19, 7, 11, 16, 10, 0), 0.8, 0.33),  # thalamus
    ([(9, 10, -6, 6), (14, 15, 8, 8), (16, -1, 17, 5), (20, -20, 21, 3)], 0.95, 0.15),  # caudate
    ((26, 1, 1, 6.5, 18, 12, 0), 0.76, 0.15),  # putamen
    ((20, -3, -2, 4.5, 8, 5.5, 0), 0.5, 0.25),  # pallidum
    ([(23, -3, -20, 7), (27, -16, -18, 6), (29, -28, -9, 5), (22, -38, 1, 3)], 1.1, 0.15),
]  # the last is the amygdala and the hippocampus
# fmt: on


def tensor(values: object) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def curve(knots: Tensor, step: float) -> Tensor:
    """Round the polylines (..., K, C) by Chaikin's corner cutting, to points `step` mm apart."""
    count = int(knots[..., :3].diff(dim=-2).norm(dim=-1).sum(-1).max() / step) + 1
    for _ in range(3):
        a, b = knots[..., :-1, :], knots[..., 1:, :]
        cuts = torch.stack([a.lerp(b, 0.25), a.lerp(b, 0.75)], -2).flatten(-3, -2)
        knots = torch.cat([a[..., :1, :], cuts[..., 1:-1, :], b[..., -1:, :]], -2)
    points = interpolate(
        knots.reshape(-1, *knots.shape[-2:]).mT, count, mode="linear", align_corners=True
    )
    return points.mT.reshape(*knots.shape[:-2], count, -1)


def _depth(points: Tensor, shape: Shape) -> Tensor:
    if isinstance(shape, list):
        balls = curve(tensor(shape), 2.0)
        return (balls[:, 3:] - torch.cdist(balls[:, :3], points)).amax(0)
    centre, radii = tensor(shape[:6]).view(2, 3, 1)
    scaled = rotation_matrix(tensor([-shape[6], 0, 0])) @ (points.T - centre) / radii + 1e-6
    level = scaled.square().sum(0).sqrt()
    depth = (1 - level) * level / (scaled / radii).square().sum(0).sqrt()
    # That first-order estimate reaches too far past a thin ellipsoid's rim; its box does not.
    return torch.minimum(depth, ((1 - scaled.abs()) * radii).amin(0))


def _union(points: Tensor, shapes: list[Shape], blend: float = 0.5) -> Tensor:
    return _soft_max([_depth(points, shape) for shape in shapes], blend)


def _soft_max(depths: list[Tensor], blend: float) -> Tensor:
    stack = torch.stack(depths)
    top = stack.amax(0)
    return top + blend * ((stack - top) / blend).clamp_min(-20).exp().sum(0).log()


class Waves:
    """A random field of unit variance: a sum of plane waves of about `length` mm."""

    def __init__(self, rng: np.random.Generator, length: float, channels: int = 1) -> None:
        count = 48
        lengths = length * rng.uniform(0.75, 1.35, (count, 1))
        self.vectors = normalize(tensor(rng.normal(size=(count, 3)))) * tensor(2 * np.pi / lengths)
        self.phases = tensor(rng.uniform(0, 2 * np.pi, count))
        self.heights = tensor(rng.choice([-1, 1], (count, channels)) * (2 / count) ** 0.5)

    def __call__(self, points: Tensor) -> Tensor:
        """Return the values (P, channels)."""
        return torch.addmm(self.phases, points, self.vectors.T).sin_() @ self.heights

    def gradient(self, points: Tensor) -> Tensor:
        """Return the derivatives (P, channels, 3)."""
        slopes = (self.heights[:, :, None] * self.vectors[:, None]).flatten(1)
        cosines = torch.addmm(self.phases, points, self.vectors.T).cos_()
        return (cosines @ slopes).unflatten(1, (-1, 3))


class Anatomy:
    """One subject's brain. Methods take template points (P, 3), which `to_template` gives."""

    def __init__(self, rng: np.random.Generator) -> None:
        scale = rng.uniform(0.95, 1.05) * rng.uniform(0.97, 1.03, 3)
        self.linear = rotation_matrix(tensor(rng.uniform(-0.04, 0.04, 3))) * tensor(scale)
        self.shift = tensor(rng.uniform(-1.5, 1.5, 3))
        self.warps = [(1.8, Waves(rng, 140, 3)), (0.6, Waves(rng, 55, 3))]
        # People's folds are alike but not the same: one pattern, with its waves shifted.
        self.folds, self.folia = Waves(np.random.default_rng(0), 22), Waves(rng, 22)
        self.folds.phases += tensor(rng.normal(0, 0.8, len(self.folds.phases)))
        self.relief, self.grain = Waves(rng, 35, 3), Waves(rng, 16, 3)
        self.thickness = rng.uniform(2.4, 3.0)
        self.gap = rng.uniform(0.12, 0.4)
        self.ventricles = min(rng.gamma(2, 0.6), 4) - 0.6

    def to_template(self, world: Tensor) -> Tensor:
        bend = sum(size * waves(world) for size, waves in self.warps)
        return world @ self.linear.T + self.shift + bend

    def jacobian(self, world: Tensor) -> Tensor:
        """Return the derivative (P, 3, 3) of `to_template`."""
        return self.linear + sum(size * waves.gradient(world) for size, waves in self.warps)

    def envelope(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the depth in the skull, the unfolded cerebrum, the cerebellum and the stem."""
        half = torch.cat([points[:, :1].abs(), points[:, 1:]], 1)
        parts = _union(half, _LOBES, 2.5), _union(half, _CEREBELLUM, 2), _union(half, _STEM)
        skull = _soft_max([parts[0], parts[1], parts[2] + 2], 2.5) + 0.3 + 2 * self.gap
        return skull, *parts

    def tissues(self, points: Tensor, width: float) -> tuple[Tensor, Tensor, Tensor]:
        """Describe cubes of side `width` mm about the points.

        Returns:
            The shares (P, 4) of CSF, nuclei, white and grey matter; the direction (P, 3) of the
            fibres that belong to no bundle; and the nearest nucleus's two properties (P, 2).
        """

        def inside(depth: Tensor) -> Tensor:
            return (0.5 + depth / width).clamp(0, 1)

        half = torch.cat([points[:, :1].abs(), points[:, 1:]], 1)
        skull, cerebrum, cerebellum, stem = self.envelope(points)
        relief = self.relief(points)
        reach, thickness, gap = relief.T
        gap = self.gap * (0.6 * gap + (points[:, 2] - 15) / 55).exp().clamp_max(4)
        thickness = self.thickness * (0.1 * thickness).exp()

        # Sulci are the zero set of a random field. Reading it on a shell around the middle of
        # each hemisphere makes them run inwards, at right angles to the surface.
        middle = points.clamp(tensor([0, -55, 0]), tensor([0, 20, 25]))
        middle[:, 0] = 24 * points[:, 0].sign()
        outward = normalize(points - middle)
        stretch = (32 / (points - middle).norm(dim=1).clamp_min(8)) ** 0.7
        shell = middle + stretch[:, None] * (points - middle)
        slope = self.folds.gradient(shell)[:, 0]
        slope = slope - 0.7 * outward * (slope * outward).sum(1, keepdim=True)
        wall = self.folds(shell)[:, 0].abs() / (stretch * (slope.norm(dim=1) + 0.03))
        below = torch.minimum(cerebrum, -torch.maximum(cerebellum, stem) - gap)
        below = torch.minimum(below, 1.8 * half[:, 0])  # medial sulci are shallower
        sulcus = wall.hypot((below - 15 - 4.5 * reach).relu())
        sulcus = torch.minimum(sulcus, (half[:, 0] - gap).relu())
        fissure = _union(half + tensor([1, 2, 2]) * relief, _FISSURES) + self.gap
        pial = -_soft_max([-below, gap - sulcus, fissure], 0.3)

        # The cerebellum's leaves fan out from its stalk, too thin for a scan to part them.
        fan = points - tensor([0, -42, -32])
        leaves = 11 * fan[:, 2].atan2(-fan[:, 1]) + 1.2 * self.folia(points)[:, 0]
        branches = (cerebellum - 13 + 5 * leaves.cos()) / 2
        core = torch.maximum(_union(half, _CORE), stem)
        white = inside(torch.stack([pial - thickness, branches - 0.3, core]).amax(0))
        # A sulcus narrower than the cube has its far wall in the cube too.
        solid = inside(pial) + inside(-sulcus - gap) * inside(below - 1)
        solid = torch.maximum(solid, inside(cerebellum) * (1 - 0.06 * (-leaves.cos()).relu()))
        solid = torch.maximum(solid, white)

        nucleus, nearest = torch.stack([_depth(half, shape) for shape, *_ in _NUCLEI], 1).max(1)
        nuclei = inside(nucleus)
        kept = 1 - inside(_union(half, _VENTRICLES) + self.ventricles)
        shares = torch.stack([nuclei, white * (1 - nuclei), (solid - white) * (1 - nuclei)], 1)
        shares = shares * kept[:, None]
        shares = torch.cat([(1 - shares.sum(1, keepdim=True)).relu(), shares], 1)

        # Fibres run up a gyrus, and cross the cortex at right angles.
        fibres = outward
        for region, direction in (
            ((sulcus < below) & (pial < thickness - 0.5), normalize(slope)),
            (cerebellum > 0, normalize(fan)),
            (stem > 0, tensor([0, 0.4, 1])),
            (nucleus > 0, tensor([0, 0.5, 0])),
        ):
            fibres = torch.where(region[:, None], direction, fibres)
        fibres = fibres + 0.3 * self.grain(points)
        properties = tensor([values for _, *values in _NUCLEI])[nearest]
        return shares * inside(skull)[:, None], normalize(fibres), properties

    def place_lesions(self, count: int, rng: np.random.Generator) -> Tensor:
        """Return centres and radii (count, 4) of lesions in the cerebral white matter."""
        found = torch.empty(0, 3, dtype=torch.float32)
        while len(found) < count:
            points = tensor(rng.normal([0, -15, 25], [28, 35, 16], (512, 3)))
            found = torch.cat([found, points[self.tissues(points, 5.0)[0][:, 2] > 0.99]])
        return torch.cat([found[:count], tensor(rng.uniform(3, 7, (count, 1)))], 1)

    def lesion_depth(self, points: Tensor, lesions: Tensor) -> Tensor:
        """Return the depth in the nearest lesion, whose outline is a roughened ball."""
        rough = points + self.grain(points)
        return (lesions[:, 3:] - torch.cdist(lesions[:, :3], rough)).amax(0)
