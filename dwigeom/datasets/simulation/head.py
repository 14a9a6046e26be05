"""One person's head: their own labels at 1 mm, and the atlas's fibres carried into them."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from dwigeom.datasets.downloads import cache_folder, unless_damaged, write_once
from dwigeom.datasets.simulation import atlas, materials
from dwigeom.datasets.simulation.acquisition import reorient, smooth_noise, subvoxels, tensor
from dwigeom.geometry import Grid, dot, sample, transform_points
from dwigeom.signal import smooth
from dwigeom.warp import Deformation, gradient

SOURCE = "simulated on real anatomy"
_CACHE_FORMAT = 1  # raise it when the matching changes
_MARGIN = 20  # mm of the head that are kept around the brain
_STIFFNESS = 5.0  # mm over which a tract evens out the twists of the matching
_WEAKEST = 0.02  # the strength of the first fibre where the atlas has none
_WHITE = (2, 41, 25, 57)
_CORTEX = (3, 42)


@dataclass(frozen=True, eq=False)
class Head:
    """A person, standing as the atlas does but at their own size.

    Attributes:
        labels: (X, Y, Z) on `grid`: FreeSurfer's numbers, and from 500 up what is not brain.
        to_atlas: where each point reads the atlas's fibres and bundles.
        fibres: (x, y, z, 3, 3) on the grid of `to_atlas`: three vectors whose lengths add up to 1.
        strength: (x, y, z), that of the three together.
    """

    labels: Tensor
    grid: Grid
    to_atlas: Deformation
    fibres: Tensor
    strength: Tensor

    def labels_at(self, centres: Tensor, axes: Tensor) -> Tensor:
        """Return labels (..., S) from all over voxels whose edges are the columns of `axes`."""
        offsets = subvoxels(axes, (axes.norm(dim=0) / 1.2).ceil().int().tolist())
        offsets = offsets @ tensor(np.linalg.inv(self.grid.edges)).T
        voxels = self.grid.voxels(centres) + 0.5
        flat = tensor(0).int()
        for axis, size in enumerate(self.grid.shape):  # the outermost voxels are air
            index = (voxels[..., axis, None] + offsets[:, axis]).clamp_(0, size - 1).int()
            flat = flat * size + index
        return self.labels.flatten()[flat]

    def fibres_at(self, points: Tensor) -> Tensor:
        """Return the nearest voxel's fibres (..., 3, 3), with their total strength interpolated."""
        read = partial(sample, grid=self.to_atlas.grid, points=points, outside="border")
        return read(self.fibres, nearest=True) * read(self.strength)[..., None, None]

    def fibres_around(self, points: Tensor) -> Tensor:
        """Return the fibres (P, 24, 3) of the eight voxels around, weakened by their distance.

        `fibres_at` is quicker, but its steps are rougher on a turned grid than on an upright one.
        """
        grid = self.to_atlas.grid
        voxels = grid.voxels(points)[:, None]
        corners = voxels.floor() + tensor([*np.ndindex(2, 2, 2)])
        index = corners.relu().minimum(tensor(grid.shape) - 1).long().unbind(-1)
        weights = (1 - (voxels - corners).abs()).prod(-1) * self.strength[index]
        return (weights[..., None, None] * self.fibres[index]).flatten(1, 2)

    def _points(self, voxels: Tensor) -> Tensor:
        return transform_points(tensor(self.grid.affine), voxels.float())

    @cached_property
    def brain_points(self) -> Tensor:
        """Points (P, 3) that fill the brain evenly."""
        return self._points(4 * materials.structure_of(self.labels[::4, ::4, ::4]).nonzero())

    def with_lesions(self, mask: int | None) -> "Head":
        """Return the head with sound white matter, but for one patient's lesions if `mask` says."""
        labels = self.labels.where(self.labels != 25, 2).where(self.labels != 57, 41)
        if mask is not None:
            white = ((labels == 2) | (labels == 41)).nonzero()
            lesions = atlas.load_labels(f"ms-lesions/patient{mask + 1:02d}.nii.gz")
            inside = sample(*lesions, self.to_atlas(self._points(white)), nearest=True) > 0
            voxels = white[inside].unbind(1)
            labels[voxels] = torch.where(labels[voxels] == 2, 25, 57).short()
        return replace(self, labels=labels)


def tract_jacobian(to_atlas: Deformation) -> Tensor:
    """Return the Jacobian that fibres follow. Matching folds twists more than any tract does."""
    return smooth(to_atlas.jacobian(), to_atlas.grid, _STIFFNESS)


def _read_labels(index: int) -> atlas.Image:
    labels, grid = atlas.load_labels(f"synthseg/training_seg_{index + 1:02d}.nii.gz")
    brain = (materials.structure_of(labels) * (labels != 24)).nonzero()
    low = (brain.amin(0) - _MARGIN).relu()
    high = brain.amax(0) + _MARGIN
    labels = pad(labels[tuple(map(slice, low, high))], [1] * 6)
    grid.affine[:, 3] = grid.affine @ np.r_[low - 1, 1]
    return labels, Grid(labels.shape, grid.affine)


def _fibres(labels: Tensor, grid: Grid, to_atlas: Deformation) -> tuple[Tensor, Tensor]:
    """Carry the atlas's fibres over, and fit the outermost to this person's own folds."""
    strengths, directions, atlas_grid = atlas.fibres()
    box = to_atlas.grid
    read = partial(sample, grid=atlas_grid, points=to_atlas.positions)
    total = read(strengths.sum(-1)).clamp_min(_WEAKEST)
    strengths = read(strengths, nearest=True, outside="border")
    directions = read(directions, nearest=True, outside="border").flatten(0, 2)
    strengths[..., 0] += 1e-3
    directions = reorient(directions, tract_jacobian(to_atlas).flatten(0, 2))
    directions = directions.unflatten(0, box.shape)

    def share(own: tuple[int, ...], blur: float) -> Tensor:
        region = torch.isin(labels, torch.tensor(own)).float()
        return sample(smooth(region, grid, blur), grid, box.points_like(region))

    # An average has few folds. In a real gyrus fibres lean into the sheet of white matter, and
    # then cross the cortex at right angles.
    normal = normalize(gradient(share(_WHITE, 1.5), box), dim=-1)[..., None, :]
    cortex = share(_CORTEX, 1.2)[..., None, None]
    across = dot(directions, normal) * normal
    flattened = directions - (6 * cortex).clamp_max(0.4) * across
    directions = normal.where((cortex > 0.6) & normal.any(-1, keepdim=True), flattened)
    return normalize(strengths, p=1, dim=-1)[..., None] * normalize(directions, dim=-1), total


@cache
def head(index: int) -> Head:
    """Return one of the twenty people. The first call for each fetches and matches them."""
    path = cache_folder() / f"people/person-{index:02d}-{_CACHE_FORMAT}.npz"
    if not path.exists():
        write_once(path, partial(atlas.save_match, *_read_labels(index)))
    with unless_damaged(path), path.open("rb") as stream, np.load(stream) as file:
        labels = torch.tensor(file["labels"])
        positions = tensor(file["positions"])
        grid = Grid(labels.shape, file["affine"])
        box = Grid(positions.shape, file["warp_affine"])
    # Without a detour of their own, of 1.3 mm, the tissues' outlines would give the bundles away.
    detour = 1.3 * smooth_noise(box, 10.0, 3, torch.Generator().manual_seed(index))
    to_atlas = Deformation(positions + detour, box)
    return Head(labels, grid, to_atlas, *_fibres(labels, grid, to_atlas))
