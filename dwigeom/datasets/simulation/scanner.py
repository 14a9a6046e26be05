"""A scanner whose every setting is drawn at random, more widely than real ones vary.

A network that learns from it cannot rely on any one scanner's contrast (Billot et al., 2023).
"""

import numpy as np
import torch
from torch import Tensor

from dwigeom.anatomy import MIDDLE, MIRRORED, NUMBERS, largest, shares_of
from dwigeom.datasets.simulation import materials
from dwigeom.datasets.simulation.acquisition import (
    RandomState,
    decay,
    default_grid,
    ellipsoid_distance,
    reorient,
    rician,
    tensor,
)
from dwigeom.datasets.simulation.head import SOURCE, Head
from dwigeom.datasets.subject import Subject, gradient_table
from dwigeom.geometry import Grid, rigid_motion, rotation_matrix, sample, transform_points, unmask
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
_TISSUES = materials.NAMES[materials.NAMES.index("white matter") : materials.OUTSIDE]
_WHITE = ("white matter", "cerebellar white matter", "lesion", "brain stem")
# Each has the signal of a part of a tumour: dense cells, loose ones, necrosis and old blood.
_TUMOUR = ["cortex", "perivascular space", "choroid plexus", "pallidum"]


def _push(positions: Tensor, centre: Tensor, radii: Tensor, strength: float) -> None:
    """Have the tissue around a growing ellipsoid read the head nearer to its centre."""
    positions.lerp_(centre, strength * decay(ellipsoid_distance(positions, centre, radii) ** 2))


def _convert(
    shares: Tensor,
    sources: list[str],
    amounts: Tensor,
    targets: list[str],
    parts: Tensor | float = 1.0,
) -> None:
    """Take `amounts` of the shares of some materials, and give them to others in these `parts`."""
    places = materials.places(*sources)
    taken = shares[..., places] * amounts
    shares[..., places] -= taken
    shares[..., materials.places(*targets)] += taken.sum(-1, keepdim=True) * parts


class _Patient:
    """A head as it lies in the scanner: moved, warped, perhaps mirrored, and perhaps diseased.

    Attributes:
        warp: from the scanner into the head.
        linear: its affine part (3, 3).
        cavities: the centre, the radii and the label of each ellipsoid that fluid has filled.
        tumour: the centre and the radii of its oedema, and its core as a share of those.
    """

    def __init__(self, head: Head, pose: Tensor, grid: Grid, rng: RandomState) -> None:
        positions = transform_points(pose, grid.points_like(pose))
        positions += rng.up_to(2.5) * rng.field(grid, 16.0, 3)
        positions += rng.up_to(0.8) * rng.field(grid, 6.0, 3)
        ventricles = tensor([0, -12, 20])
        if rng.chance(0.2):  # they grow, and push the rest of the brain away
            _push(positions, ventricles, tensor([32, 55, 22]), rng.up_to(0.5))
        self.head = head
        self.linear = pose[:3, :3]
        self.warp = Deformation(positions, grid)

        self.tumour: tuple[Tensor, Tensor, float] | None = None
        self.cavities = []
        if rng.chance(0.08):  # ventricles that have taken the place of the tissue around them
            radii = rng.uniform(0.4, 1.1) * tensor([28, 60, 32]) * rng.gaussian(0.15).exp()
            centre = ventricles + rng.gaussian(0, 5, 5)
            aside = radii * tensor([0.8, 0, 0])
            self.cavities = [(centre - aside, radii, 4), (centre + aside, radii, 43)]
        elif rng.chance(0.05):
            radii = rng.uniform(6, 25) * rng.gaussian(0.2, 0.2, 0.2).exp()
            self.cavities = [(_somewhere(head, rng) + rng.gaussian(20, 20, 20), radii, 24)]

    def warp_on(self, grid: Grid) -> Deformation:
        return Deformation(self.warp(grid.points_like(self.linear)), grid)

    def labels(self, positions: Tensor, grid: Grid) -> Tensor:
        """Return labels (..., S) from all over the voxels of `grid`, which lie at `positions`."""
        labels = self.head.labels_at(positions, self.linear @ tensor(grid.edges))
        for centre, radii, label in self.cavities:
            depth = (1 - ellipsoid_distance(positions, centre, radii)) * radii.min()
            # The share of a voxel's samples that is fluid falls off over about its width.
            steps = torch.linspace(-0.5, 0.5, labels.shape[-1]) * grid.spacing.mean()
            labels[(depth > steps) & (materials.structure_of(labels) > NUMBERS.index(24))] = label
        return labels

    def shares(self, rng: RandomState) -> Tensor:
        """Return each voxel's shares (X, Y, Z, materials). Disease changes them, but no label."""
        positions = self.warp.positions
        grid = self.warp.grid
        shares = materials.shares(self.labels(positions, grid))

        # Label maps miss the thinnest sulci, and call the membranes around the brain CSF.
        sulci, membranes = rng.field(grid, 2.0, 2).relu().split(1, -1)
        for source, target, amount in (
            ("cortex", "CSF", rng.up_to(0.08) * sulci),
            ("cerebellar cortex", "CSF", rng.up_to(0.15) * sulci),
            ("CSF", "soft tissue", rng.up_to(0.4) * membranes),
        ):
            _convert(shares, [source], amount.clamp_max(0.9), [target])
        if self.tumour:
            centre, radii, core = self.tumour
            distance = ellipsoid_distance(positions, centre, radii)
            distance += rng.up_to(0.25) * rng.field(grid, 5.0)
            # Water seeps along white matter, and usually spares the grey.
            seepage = tensor(np.where(np.isin(_TISSUES, _WHITE), 1, rng.random() ** 2))
            oedema = ((1 - distance) / rng.log_uniform(0.02, 0.2)).sigmoid() * seepage
            _convert(shares, _TISSUES, rng.uniform(0.1, 0.7) * oedema, ["ventricle"])
            _convert(shares, _TISSUES, rng.up_to(0.8) * oedema, ["perivascular space"])
            solid = ((core - distance) / 0.04).sigmoid() * (core > 0)
            parts = rng.gaussian(1, 1, 1, 1) + rng.up_to(2) * rng.field(grid, 4.0, 4)
            _convert(shares, _TISSUES, solid, _TUMOUR, parts.softmax(-1))
        return shares


class RandomScan:
    """A raw scan of a patient on the grid of their warp, and the truth about it.

    Attributes:
        scan: with `cut`, a mask or a slab may have hidden a part. Otherwise it has a rough mask.
        shown: (X, Y, Z, 1), where it was not cut away.
    """

    def __init__(self, patient: _Patient, rng: RandomState, distortion: float, cut: bool) -> None:
        positions = patient.warp.positions
        grid = patient.warp.grid
        jacobian = patient.warp.jacobian().flatten(0, 2)

        # Distortion shifts voxels along one axis, most at the brain's base, but turns no fibre.
        axis = 1 if rng.chance(0.8) else 0
        base = (-(positions[..., 2:] + 15) / 10).sigmoid()
        shift = rng.up_to(distortion) * rng.field(grid, 12.0) * (0.25 + base)
        pile_up = (1 + gradient(shift, grid)[..., axis]).clamp_min(0.2)
        positions = positions + shift * patient.linear[:, axis]
        patient.warp = Deformation(positions, grid)
        fibres = reorient(patient.head.fibres_at(positions.flatten(0, 2)), jacobian)
        shares = patient.shares(rng)

        shells = {rng.b_value(): round(rng.log_uniform(6, 90 if rng.chance(0.4) else 32))}
        table = gradient_table(shells, seed=int(rng.integers(2**31)))
        roughness = rng.uniform(0.3, 1.3) * tensor([0.14, 0.07, 0.06, 0.2])
        texture = (roughness * (rng.field(grid, 3.0, 4) + rng.field(grid, 10.0, 4))).exp()
        # The bias field is smooth. An array of small coils also sees the head's surface best.
        outwards = ellipsoid_distance(positions, MIDDLE, (70, 88, 70)).square().clamp_max(1.3)
        bias = rng.up_to(0.9) * rng.chance(0.5) * (outwards**1.5 - 0.4)
        texture[..., :2] *= pile_up * (bias + rng.up_to(0.3) * rng.field(grid, 30.0)).exp()
        contrast = materials.random_contrast(1.0, rng.generator)
        data = materials.signal(
            shares.flatten(0, 2), fibres, texture.flatten(0, 2), contrast, *table
        ).unflatten(0, grid.shape)
        brain = shares[..., 1 : materials.OUTSIDE].sum(-1, keepdim=True)
        self.shown = _shown(brain, grid, rng) if cut else torch.ones_like(brain).bool()

        # Motion and eddy currents shift each volume a little, which paints anisotropy on edges.
        shifts = data.new_empty(3, data.shape[-1]).normal_(generator=rng.generator)
        data += gradient(data[..., 1:].mean(-1), grid) @ (rng.up_to(0.35) * shifts)
        noise = (rng.up_to(0.3) * rng.field(grid, 30.0)).exp() / rng.log_uniform(10, 70)
        # Fat and ghosts disturb the scalp, while some scanners hide the noise around the head.
        data = rician(data, noise * rng.log_uniform(0.4, 2.0) ** (1 - brain), rng.generator)
        if rng.chance(0.6):
            data = smooth(data, grid, rng.uniform(0.3, 0.6) * grid.spacing.min())
        mask = None if cut else smooth(brain[..., 0], grid, 3.0).numpy() > rng.uniform(0.15, 0.7)
        self.scan = Scan((data * self.shown).numpy(), grid.affine, *table, mask, "random")
        self.patient = patient

    def structures(self, grid: Grid) -> Tensor:
        """Return places in `NUMBERS` (X, Y, Z, S) from all over each voxel of any grid."""
        warp = self.patient.warp
        points = grid.points_like(warp.positions)
        positions = sample(warp.positions, warp.grid, points, outside="border")
        places = materials.structure_of(self.patient.labels(positions, grid))
        if self.patient.linear.det() < 0:
            places = torch.tensor(MIRRORED)[places]
        return places * sample(self.shown, warp.grid, points, nearest=True)

    def labels(self, grid: Grid) -> tuple[Tensor, Tensor]:
        """Return the largest tissue and the largest structure (X, Y, Z) of each voxel."""
        return largest(shares_of(self.structures(grid), len(NUMBERS)))

    def noiseless(self, grid: Grid) -> Subject:
        """Return the same brain on any grid, with no noise, the typical contrast and one table.

        Here distortion turns the fibres too, so that the true warp between two such scans fits.
        """
        patient = self.patient
        table = gradient_table({1000: 15})
        warp = patient.warp_on(grid)
        shares = materials.shares(patient.labels(warp.positions, grid))
        brain = shares[..., 1 : materials.OUTSIDE].sum(-1) > 0.5
        fibres = reorient(patient.head.fibres_at(warp.positions[brain]), warp.jacobian()[brain])
        contrast = materials.random_contrast(0.0, torch.Generator())
        data = materials.signal(shares[brain], fibres, tensor([[1] * 4]), contrast, *table)
        scan = Scan(unmask(data, brain).numpy(), grid.affine, *table, brain.numpy(), "ideal")
        return Subject(scan, SOURCE, structures=self.labels(grid)[1].numpy())


def _pose(rng: RandomState) -> Tensor:
    """Return an affine map (4, 4) from the scanner into the head."""
    stretch = (rng.gaussian(0.05, 0.05, 0.05) + rng.gaussian(0.05) - 0.02).exp()
    if rng.chance(0.5):  # a mirror image
        stretch[0] *= -1
    linear = stretch[:, None] * rotation_matrix(rng.gaussian(0.2, 0.09, 0.09))
    shift = rng.gaussian(2, 4, 4) * (5 if rng.chance(0.1) else 1)
    return rigid_motion(linear, shift, tensor(MIDDLE))


def _grid(centre: Tensor, extent: float | tuple, rng: RandomState, finest: float = 0) -> Grid:
    size = np.full(3, max(rng.choice(_VOXEL_SIZES), finest))
    if rng.chance(0.2):  # thick slices, usually axial
        axis = 2 if rng.chance(0.7) else rng.integers(2)
        size[axis] = min(size[axis] * rng.uniform(1.1, 2.2), 5.0)
    tilt = rng.gaussian(0.15, 0.1, 0.1) * rng.chance(0.2)
    return default_grid(size, extent, centre.numpy(), tilt)


def _somewhere(head: Head, rng: RandomState) -> Tensor:
    """Return a point of the brain. The nuclei are small, so half the points lie among them."""
    if rng.chance(0.5):
        return rng.gaussian(12, 12, 10) + tensor([0, -10, -2])
    return tensor(rng.choice(head.brain_points))


def _shown(brain: Tensor, grid: Grid, rng: RandomState) -> Tensor:
    """Return the voxels that are left by a mask of any tightness, and by a slab."""
    shown = torch.ones_like(brain).bool()
    if rng.chance(0.3):
        brain = smooth(brain, grid, rng.uniform(2, 5))
        shown = brain + 0.05 * rng.field(grid, 8.0) > rng.uniform(0.1, 0.8)
    if rng.chance(0.15):
        axis = 2 if rng.chance(0.8) else rng.choice(2)
        slices = torch.arange(grid.shape[axis]) - grid.shape[axis] * rng.uniform(0.3, 0.7)
        shown.movedim(axis, 0)[slices.abs() * grid.spacing[axis] >= rng.log_uniform(3, 50)] = False
    return shown


def random_scan(
    head: Head, seed: tuple[int, ...], extent: float | None = None, tumours: float = 0.0
) -> RandomScan:
    """Scan a whole head, or a cube of `extent` mm in its brain. A share of `tumours` have one."""
    rng = RandomState(seed)
    pose = _pose(rng)
    middle = _somewhere(head, rng) if extent else tensor(MIDDLE)
    centre = transform_points(pose.inverse(), middle) if extent else middle
    patient = _Patient(head, pose, _grid(centre, extent or _WHOLE_HEAD, rng), rng)
    if tumours and rng.chance(tumours):
        centre = middle + rng.gaussian(25, 25, 20)
        radii = rng.uniform(10, 42) * rng.gaussian(0.2, 0.2, 0.2).exp()
        patient.tumour = centre, radii, rng.uniform(-0.35, 0.7)  # a third are oedema alone
        _push(patient.warp.positions, centre, radii, rng.up_to(0.35))
    return RandomScan(patient, rng, _DISTORTION, cut=True)


def repeat_scan(head: Head, seed: tuple[int, ...], number: int, finest: float) -> RandomScan:
    """Scan a whole brain whose shape is drawn by `seed`, in a scanner that `number` draws too.

    The scan has a rough mask, and no voxels under `finest` mm. Half of all such scans have no
    distortion, as if it had been corrected.
    """
    rng = RandomState(seed)
    pose = _pose(rng)
    centre = transform_points(pose.inverse(), tensor(MIDDLE))
    patient = _Patient(head, pose, default_grid(4.0, _WHOLE_HEAD, centre.numpy()), rng)
    rng = RandomState((*seed, 1 + number))
    patient.warp = patient.warp_on(_grid(centre, _WHOLE_HEAD, rng, finest))
    patient.cavities = []
    return RandomScan(patient, rng, _DISTORTION * rng.chance(0.5), cut=False)
