"""A scanner whose every setting is drawn at random, more widely than real ones vary.

A network that learns from it cannot rely on any one scanner's contrast (Billot et al., 2023).
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from dwigeom.anatomy import MIDDLE, MIRRORED, NUMBERS, shares_of
from dwigeom.datasets.simulation import materials
from dwigeom.datasets.simulation.drawn import default_grid
from dwigeom.datasets.simulation.head import Head, carried
from dwigeom.datasets.simulation.noise import Dice, rician
from dwigeom.datasets.simulation.tumours import Tumour
from dwigeom.datasets.subject import gradient_table
from dwigeom.geometry import Grid, rigid_motion, rotation_matrix, sample, transform_points
from dwigeom.io import Scan
from dwigeom.signal import smooth
from dwigeom.warp import Deformation, gradient

# What a network that learns from this scanner has seen.
RANGES = {
    "b-value": [700.0, 3000.0],
    "number of directions": [6.0, 90.0],
    "voxel size in mm": [1.25, 5.0],
    "extent of the brain in mm": [30.0, 220.0],
}
_VOXEL_SIZES = (1.25, 1.5, 1.75, *[2.0] * 8, 2.2, 2.2, *[2.5] * 5, 2.7, *[3.0] * 4, 3.5, 4.0)
_WHOLE_HEAD = (184, 216, 184)  # mm
_DISTORTION = 3.5  # mm: the most that its standard deviation can be
_VENTRICLES = (0.0, -12.0, 20.0)  # about the middle of the two lateral ones


@dataclass(frozen=True, eq=False)
class _Anatomy:
    """A head as it lies in the scanner: moved, warped, perhaps mirrored, and perhaps flooded."""

    head: Head
    warp: Deformation  # from the scanner into the head
    linear: Tensor  # its affine part (3, 3)
    floods: list[tuple[Tensor, Tensor, int]]  # the centre, the radii and the label of each
    tumour: Tumour | None = None

    def on(self, grid: Grid) -> "_Anatomy":
        """Return the same, with its warp on other voxels."""
        points = grid.points(dtype=torch.float32)
        return replace(self, warp=Deformation(self.warp(points), grid))

    def labels(self, positions: Tensor, grid: Grid) -> Tensor:
        """Return labels (..., S) from all over the voxels of `grid`, which lie at `positions`."""
        axes = self.linear @ positions.new_tensor(grid.affine[:3, :3])
        labels = self.head.labels_at(positions, axes)
        for centre, radii, label in self.floods:
            depth = (1 - ((positions - centre) / radii).norm(dim=-1)) * radii.min()
            # The share of a voxel's samples that is flooded falls off over about its width.
            steps = torch.linspace(-0.5, 0.5, labels.shape[-1]).to(depth) * grid.spacing.mean()
            in_brain = materials.structure_of(labels) > NUMBERS.index(24)
            labels[(depth[..., None] > steps) & in_brain] = label
        return labels


@dataclass(frozen=True, eq=False)
class RandomScan:
    """A raw scan of a head that stands nearly upright, and the truth about it."""

    scan: Scan
    _anatomy: _Anatomy = field(repr=False)
    _shown: Tensor = field(repr=False)  # where the scan was not cut away

    def structures(self, grid: Grid) -> Tensor:
        """Return places in `NUMBERS` (X, Y, Z, S) from all over each voxel of any grid."""
        anatomy, points = self._anatomy, grid.points(dtype=torch.float32)
        own = anatomy.warp.grid
        positions = sample(anatomy.warp.positions, own, points, outside="border")
        places = materials.structure_of(anatomy.labels(positions, grid))
        if anatomy.linear.det() < 0:
            places = places.new_tensor(MIRRORED)[places]
        return places * sample(self._shown, own, points, nearest=True)[..., None]

    def ideal(self, grid: Grid) -> Scan:
        """Return the same brain on any grid, with no noise, the typical contrast and one table.

        Here distortion turns the fibres too, so that the true warp between two such scans fits.
        """
        anatomy = self._anatomy.on(grid)
        positions, table = anatomy.warp.positions, gradient_table({1000: 15})
        places = materials.material_of(anatomy.labels(positions, grid))
        shares = shares_of(places, len(materials.MATERIALS))
        brain = shares[..., 1 : materials.OUTSIDE].sum(-1) > 0.5
        fibres = carried(anatomy.head.fibres_at(positions[brain]), anatomy.warp.jacobian()[brain])
        contrast = materials.Contrast.draw(0.0, torch.Generator())
        texture, data = shares.new_ones(len(fibres), 4), shares.new_zeros(*grid.shape, 16)
        data[brain] = materials.signal(
            shares[brain], fibres, texture, contrast, *map(shares.new_tensor, table)
        )
        return Scan(data.numpy(), grid.affine, *table, brain.numpy(), "ideal")


def _pose(dice: Dice) -> Tensor:
    """Return an affine map (4, 4) from the scanner into the head."""
    stretch = (dice.normal(0.05, 0.05, 0.05) + dice.normal(0.05) - 0.02).exp()
    stretch[0] *= -1 if dice.chance(0.5) else 1
    linear = stretch[:, None] * rotation_matrix(dice.normal(0.2, 0.09, 0.09))
    shift = dice.normal(2, 4, 4) * (5 if dice.chance(0.1) else 1)
    return rigid_motion(linear, shift, shift.new_tensor(MIDDLE))


def _grid(centre: Tensor, extent: tuple[float, ...], dice: Dice, finest: float = 0) -> Grid:
    size = np.full(3, max(dice.numbers.choice(_VOXEL_SIZES), finest))
    if dice.chance(0.2):  # thick slices, usually axial
        axis = 2 if dice.chance(0.7) else dice.numbers.integers(2)
        size[axis] = min(size[axis] * dice.between(1.1, 2.2), 5.0)
    tilt = dice.normal(0.15, 0.1, 0.1) * dice.chance(0.2)
    shape, affine = np.ceil(extent / size), np.eye(4)
    affine[:3, :3] = rotation_matrix(tilt).numpy() * size
    affine[:3, 3] = centre.numpy() - affine[:3, :3] @ (shape - 1) / 2
    return Grid(tuple(shape), affine)


def _somewhere(head: Head, dice: Dice) -> Tensor:
    """Return a point of the brain. The nuclei are small, so half the points lie among them."""
    if dice.chance(0.5):
        return dice.normal(12, 12, 10) + torch.tensor([0, -10, -2])
    inside = head.brain_points
    return inside[dice.numbers.integers(len(inside))]


def _anatomy(head: Head, pose: Tensor, grid: Grid, dice: Dice) -> _Anatomy:
    positions = transform_points(pose, grid.points(dtype=pose.dtype))
    positions += dice.between(0, 2.5) * dice.field(grid, 16.0, 3)
    positions += dice.between(0, 0.8) * dice.field(grid, 6.0, 3)
    middle = pose.new_tensor(_VENTRICLES)
    if dice.chance(0.2):  # the ventricles swell, and push the rest of the brain away
        nearness = (-((positions - middle) / pose.new_tensor([32, 55, 22])).square().sum(-1)).exp()
        positions = positions.lerp(middle, dice.between(0, 0.5) * nearness[..., None])

    floods = []
    if dice.chance(0.08):  # ventricles that have taken the place of the tissue around them
        radii = dice.between(0.4, 1.1) * pose.new_tensor([28, 60, 32]) * dice.normal(0.15).exp()
        centre = middle + dice.normal(0, 5, 5)
        for sign, label in ((-1, 4), (1, 43)):
            floods.append((centre + radii * radii.new_tensor([0.8 * sign, 0, 0]), radii, label))
    elif dice.chance(0.05):  # a cavity
        radii = dice.between(6, 25) * dice.normal(0.2, 0.2, 0.2).exp()
        floods.append((_somewhere(head, dice) + dice.normal(20, 20, 20), radii, 24))
    return _Anatomy(head, Deformation(positions, grid), pose[:3, :3], floods)


def _distorted(anatomy: _Anatomy, dice: Dice, most: float) -> tuple[_Anatomy, Tensor]:
    """Shift voxels along one axis, most at the base of the brain, and return the gain too."""
    grid, positions = anatomy.warp.grid, anatomy.warp.positions
    axis = 1 if dice.chance(0.8) else 0
    low = torch.sigmoid(-(positions[..., 2] + 15) / 10)
    shift = dice.between(0, most) * dice.field(grid, 12.0)[..., 0] * (0.25 + low)
    gain = (1 + gradient(shift, grid)[..., axis]).clamp_min(0.2)
    warp = Deformation(positions + shift[..., None] * anatomy.linear[:, axis], grid)
    return replace(anatomy, warp=warp), gain


def _shares(anatomy: _Anatomy, dice: Dice) -> Tensor:
    """Return each voxel's shares (X, Y, Z, materials)."""
    grid = anatomy.warp.grid
    places = materials.material_of(anatomy.labels(anatomy.warp.positions, grid))
    shares = shares_of(places, len(materials.MATERIALS))
    # Label maps miss the thinnest sulci, and call the membranes around the brain CSF.
    names = list(materials.MATERIALS)
    patches = dice.field(grid, 2.0, 2).relu()
    for source, target, amount in (
        ("cortex", "CSF", dice.between(0, 0.08) * patches[..., 0]),
        ("cerebellar cortex", "CSF", dice.between(0, 0.15) * patches[..., 0]),
        ("CSF", "soft tissue", dice.between(0, 0.4) * patches[..., 1]),
    ):
        moved = shares[..., names.index(source)] * amount.clamp_max(0.9)
        shares[..., names.index(source)] -= moved
        shares[..., names.index(target)] += moved
    return anatomy.tumour.invade(shares, anatomy.warp) if anatomy.tumour else shares


def _bias(anatomy: _Anatomy, dice: Dice) -> Tensor:
    """Return a smooth gain. An array of small coils also sees the head's surface best."""
    positions = anatomy.warp.positions
    outwards = (
        (positions - positions.new_tensor(MIDDLE)) / positions.new_tensor([70, 88, 70])
    ) ** 2
    surface = (
        dice.between(0, 0.9) * dice.chance(0.5) * (outwards.sum(-1).clamp_max(1.3) ** 1.5 - 0.4)
    )
    return (surface + dice.between(0, 0.3) * dice.field(anatomy.warp.grid, 30.0)[..., 0]).exp()


def _measure(clean: Tensor, brain: Tensor, grid: Grid, dice: Dice) -> Tensor:
    """Add what a scanner does to a signal (X, Y, Z, N) whose tissue has about 1 at b = 0."""
    # Motion and eddy currents shift each volume a little, which paints anisotropy on every edge.
    slope = gradient(clean[..., 1:].mean(-1), grid)
    shifts = torch.randn(3, clean.shape[-1], generator=dice.generator, dtype=clean.dtype)
    clean = clean + slope @ (dice.between(0, 0.35) * shifts)
    noise = (dice.between(0, 0.3) * dice.field(grid, 30.0)).exp() / dice.scale(10, 70)
    # Fat and ghosts disturb the scalp, while some scanners hide the noise around the head.
    noise *= dice.scale(0.4, 2.0) ** (1 - brain[..., None])
    data = rician(clean, noise, dice.generator)
    if dice.chance(0.6):
        data = smooth(data, grid, dice.between(0.3, 0.6) * grid.spacing.min())
    return data


def _shown(brain: Tensor, grid: Grid, dice: Dice) -> Tensor:
    """Return the voxels that are left by a mask of any tightness, and by a slab."""
    shown = torch.ones(grid.shape, dtype=torch.bool)
    if dice.chance(0.3):
        brain = smooth(brain, grid, dice.between(2, 5))
        shown = brain + 0.05 * dice.field(grid, 8.0)[..., 0] > dice.between(0.1, 0.8)
    if dice.chance(0.15):
        axis = 2 if dice.chance(0.8) else int(dice.numbers.integers(2))
        middle = grid.shape[axis] * dice.between(0.3, 0.7)
        slices = torch.arange(grid.shape[axis]).view([-1 if n == axis else 1 for n in range(3)])
        shown &= (slices - middle).abs() * grid.spacing[axis] < dice.scale(3, 50)
    return shown


def _scanned(anatomy: _Anatomy, dice: Dice, distortion: float, cut: bool) -> RandomScan:
    """Scan a head on the grid of its warp. With `cut`, a mask or a slab may hide some of it."""
    grid, like = anatomy.warp.grid, anatomy.linear
    jacobian = anatomy.warp.jacobian()  # distortion moves voxels, but turns no fibre
    anatomy, gain = _distorted(anatomy, dice, distortion)
    fibres = carried(anatomy.head.fibres_at(anatomy.warp.positions), jacobian)
    shares = _shares(anatomy, dice)

    b = dice.scale(700, 1200) if dice.chance(0.5) else dice.scale(1200, 3000)
    table = gradient_table(
        {b: round(dice.scale(6, 90 if dice.chance(0.4) else 32))},
        seed=int(dice.numbers.integers(2**31)),
    )
    roughness = dice.between(0.3, 1.3) * like.new_tensor([0.14, 0.07, 0.06, 0.2])
    texture = (roughness * (dice.field(grid, 3.0, 4) + dice.field(grid, 10.0, 4))).exp()
    texture[..., :2] *= (gain * _bias(anatomy, dice))[..., None]
    contrast = materials.Contrast.draw(1.0, dice.generator)
    bvals, bvecs = map(like.new_tensor, table)
    clean = materials.signal(
        shares.flatten(0, 2), fibres.flatten(0, 2), texture.flatten(0, 2), contrast, bvals, bvecs
    )

    brain = shares[..., 1 : materials.OUTSIDE].sum(-1)
    shown = _shown(brain, grid, dice) if cut else torch.ones_like(brain, dtype=torch.bool)
    data = _measure(clean.unflatten(0, grid.shape), brain, grid, dice) * shown[..., None]
    mask = None if cut else (smooth(brain, grid, 3.0) > dice.between(0.15, 0.7)).numpy()
    return RandomScan(Scan(data.numpy(), grid.affine, *table, mask, "random"), anatomy, shown)


def random_scan(
    head: Head, seed: tuple[int, ...], extent: float | None = None, tumours: float = 0.0
) -> RandomScan:
    """Scan a whole head, or a cube of `extent` mm in its brain. A share of `tumours` have one."""
    dice = Dice(seed)
    pose = _pose(dice)
    middle = pose.new_tensor(MIDDLE) if extent is None else _somewhere(head, dice)
    if extent is None:
        grid = _grid(middle, _WHOLE_HEAD, dice)
    else:
        grid = _grid(transform_points(pose.inverse(), middle), (extent,) * 3, dice)
    anatomy = _anatomy(head, pose, grid, dice)
    if tumours and dice.chance(tumours):
        tumour = Tumour(middle + dice.normal(25, 25, 20), dice)
        anatomy = replace(anatomy, warp=tumour.push(anatomy.warp), tumour=tumour)
    return _scanned(anatomy, dice, _DISTORTION, cut=True)


def visit(head: Head, seed: tuple[int, ...], number: int, finest: float) -> RandomScan:
    """Scan a whole brain whose shape is drawn by `seed`, in a scanner that `number` draws too.

    The scan has a rough mask, and no voxels under `finest` mm. Half of all visits have no
    distortion, as if it had been corrected.
    """
    dice = Dice(seed)
    pose = _pose(dice)
    centre = transform_points(pose.inverse(), pose.new_tensor(MIDDLE))
    room = default_grid(4.0, np.array(_WHOLE_HEAD), centre.numpy())
    anatomy = replace(_anatomy(head, pose, room, dice), floods=[])
    dice = Dice((*seed, 1 + number))
    grid = _grid(centre, _WHOLE_HEAD, dice, finest)
    return _scanned(anatomy.on(grid), dice, _DISTORTION * dice.chance(0.5), cut=False)
