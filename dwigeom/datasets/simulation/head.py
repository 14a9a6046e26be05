"""One person's head: their own labels at 1 mm, and the atlas's fibres carried into them."""

import zipfile
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.datasets.downloads import cache_folder, fetch
from dwigeom.datasets.simulation import atlas, matching
from dwigeom.datasets.simulation.materials import structure_of
from dwigeom.datasets.simulation.noise import smooth_noise
from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import InputError, load_image
from dwigeom.io.atomic import atomic
from dwigeom.signal import smooth
from dwigeom.warp import Deformation, gradient

_CACHE_FORMAT = 1  # raise it when the matching changes
_MARGIN = 20  # mm of the head that are kept around the brain
_DEVIATION = (10.0, 1.3)  # mm: the blur and the size, on each axis, of a person's own detours
_STIFFNESS = 5.0  # mm over which a tract evens out the twists of the matching
_WEAKEST = 0.02  # the strength of the first fibre where the atlas has none
_WHITE, _CORTEX = (2, 41, 25, 57), (3, 42)


@dataclass(frozen=True, eq=False)
class Head:
    """A person, standing as the atlas does but at their own size.

    Attributes:
        labels: (X, Y, Z) on `grid`: FreeSurfer's numbers, and from 500 up what is not brain.
        to_atlas: where each point reads the atlas's fibres and bundles.
        fibres: (x, y, z, 3, 3) on the grid of `to_atlas`: three vectors as long as they are strong.
    """

    labels: Tensor
    grid: Grid
    to_atlas: Deformation
    fibres: Tensor

    def labels_at(self, centres: Tensor, axes: Tensor) -> Tensor:
        """Return labels (..., S) from all over voxels whose edges are the columns of `axes`."""
        counts = (axes.norm(dim=0) / 1.2).ceil().int().tolist()
        steps = torch.cartesian_prod(*((torch.arange(n).to(axes) + 0.5) / n - 0.5 for n in counts))
        offsets = steps @ axes.T @ axes.new_tensor(np.linalg.inv(self.grid.affine[:3, :3])).T
        voxels, flat = self.grid.voxels(centres) + 0.5, centres.new_zeros((), dtype=torch.int32)
        for axis, size in enumerate(self.grid.shape):  # the outermost voxels are air
            index = (voxels[..., axis, None] + offsets[:, axis]).clamp_(0, size - 1).int()
            flat = flat * size + index
        return self.labels.flatten()[flat]

    def fibres_at(self, points: Tensor) -> Tensor:
        """Return the nearest voxel's fibres (..., 3, 3), with their total strength interpolated."""
        grid = self.to_atlas.grid
        fibres = sample(self.fibres, grid, points, nearest=True, outside="border")
        total = sample(self.strength, grid, points, outside="border")
        return fibres * (total / fibres.norm(dim=-1).sum(-1))[..., None, None]

    def fibres_around(self, points: Tensor) -> Tensor:
        """Return the fibres (P, 24, 3) of the eight voxels around, weakened by their distance.

        `fibres_at` is quicker, but its steps are rougher on a turned grid than on an upright one.
        """
        voxels, shape = self.to_atlas.grid.voxels(points)[:, None], self.to_atlas.grid.shape
        corners = voxels.floor() + torch.cartesian_prod(*[points.new_tensor([0, 1])] * 3)
        weights = (1 - (voxels - corners).abs()).prod(-1)
        index = corners.clamp_min(0).minimum(points.new_tensor(shape) - 1).long().unbind(-1)
        return (weights[..., None, None] * self.fibres[index]).flatten(1, 2)

    @cached_property
    def strength(self) -> Tensor:
        return self.fibres.norm(dim=-1).sum(-1)

    @cached_property
    def brain_points(self) -> Tensor:
        """Points (P, 3) that fill the brain evenly."""
        voxels = 4 * (structure_of(self.labels[::4, ::4, ::4]) > 0).nonzero()
        return transform_points(self.fibres.new_tensor(self.grid.affine), voxels.float())

    def with_lesions(self, mask: int | None) -> "Head":
        """Return the head with sound white matter, but for one patient's lesions if `mask` says."""
        labels = self.labels.where(self.labels != 25, 2).where(self.labels != 57, 41)
        if mask is not None:
            values, affine = load_image(fetch(f"ms-lesions/patient{mask + 1:02d}.nii.gz"))
            white = ((labels == 2) | (labels == 41)).nonzero()
            points = transform_points(self.fibres.new_tensor(self.grid.affine), white.float())
            lesions = torch.tensor(np.ascontiguousarray(values > 0.5))
            inside = sample(
                lesions, Grid(values.shape, affine), self.to_atlas(points), nearest=True
            )
            voxels = white[inside].unbind(1)
            labels[voxels] = torch.where(labels[voxels] == 2, 25, 57).to(labels)
        return replace(self, labels=labels)


def carried(vectors: Tensor, jacobian: Tensor) -> Tensor:
    """Turn each of `vectors` (..., K, 3) to J⁻¹v at its old length, to follow its tract."""
    a, b, c = jacobian.contiguous().unbind(-1)
    # The adjugate is the inverse but for a factor, and a fibre has no sign.
    adjugate = torch.stack([torch.linalg.cross(*pair) for pair in ((b, c), (c, a), (a, b))], -1)
    return normalize(vectors @ adjugate, dim=-1) * vectors.norm(dim=-1, keepdim=True)


def tract_jacobian(to_atlas: Deformation) -> Tensor:
    """Return the Jacobian that fibres follow. Matching folds twists more than any tract does."""
    jacobian = to_atlas.jacobian().flatten(-2)
    return smooth(jacobian, to_atlas.grid, _STIFFNESS).unflatten(-1, (3, 3))


def _read_labels(index: int) -> matching.LabelMap:
    values, affine = load_image(fetch(f"synthseg/training_seg_{index + 1:02d}.nii.gz"))
    labels = torch.tensor(np.ascontiguousarray(values).astype(np.int16))
    brain = ((structure_of(labels) > 0) & (labels != 24)).nonzero()
    low, high = (brain.amin(0) - _MARGIN).clamp_min(0), brain.amax(0) + _MARGIN
    labels = torch.nn.functional.pad(labels[tuple(map(slice, low, high))], (1,) * 6)
    affine[:, 3] = affine @ [*(low - 1).tolist(), 1]
    return labels, Grid(labels.shape, affine)


def _matched(index: int) -> Path:
    """Match a person to the atlas unless that has been done, and return the file that holds it."""
    path = cache_folder() / "people" / f"person-{index:02d}-{_CACHE_FORMAT}.npz"
    if path.exists():
        return path
    (labels, grid), theirs = _read_labels(index), matching.atlas_labels()
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():  # otherwise another process was quicker
            grid, scaling = matching.upright((labels, grid), theirs)
            warp = matching.match((labels, grid), theirs, scaling)
            with atomic(path) as scratch:
                np.savez_compressed(
                    scratch,
                    labels=labels.numpy(),
                    affine=grid.affine,
                    positions=warp.positions.numpy(),
                    warp_affine=warp.grid.affine,
                )
    return path


def _fibres(labels: Tensor, grid: Grid, to_atlas: Deformation) -> Tensor:
    """Carry the atlas's fibres over, and fit the outermost to this person's own folds."""
    strengths, directions, atlas_grid = atlas.fibres()
    box, positions = to_atlas.grid, to_atlas.positions
    total = sample(strengths.sum(-1), atlas_grid, positions).clamp_min(_WEAKEST)
    strengths = sample(strengths, atlas_grid, positions, nearest=True, outside="border")
    strengths[..., 0] += 1e-3
    directions = sample(directions, atlas_grid, positions, nearest=True, outside="border")
    directions = carried(directions, tract_jacobian(to_atlas))

    def share(own: tuple[int, ...], blur: float) -> Tensor:
        region = torch.isin(labels, labels.new_tensor(own)).to(total)
        return sample(smooth(region, grid, blur), grid, box.points(dtype=total.dtype))

    # An average has few folds. In a real gyrus fibres lean into the sheet of white matter, and
    # then cross the cortex at right angles.
    normal = normalize(gradient(share(_WHITE, 1.5), box), dim=-1)[..., None, :]
    cortex = share(_CORTEX, 1.2)[..., None, None]
    across = (directions * normal).sum(-1, keepdim=True) * normal
    flattened = directions - (6 * cortex).clamp_max(0.4) * across
    directions = torch.where((cortex > 0.6) & normal.any(-1, keepdim=True), normal, flattened)
    lengths = total[..., None] * normalize(strengths, p=1, dim=-1)
    return lengths[..., None] * normalize(directions, dim=-1)


@cache
def head(index: int) -> Head:
    """Return one of the twenty people. The first call for each fetches and matches them."""
    path = _matched(index)
    try:
        with path.open("rb") as stream, np.load(stream) as file:
            labels, positions = (
                torch.from_numpy(file["labels"]),
                torch.from_numpy(file["positions"]),
            )
            grid, box = (
                Grid(labels.shape, file["affine"]),
                Grid(positions.shape, file["warp_affine"]),
            )
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{path}: this cached file is damaged; delete it ({error})") from error
    # Without a detour of their own, the outlines of the tissues would give the bundles away.
    blur, size = _DEVIATION
    detour = size * smooth_noise(box, blur, 3, torch.Generator().manual_seed(index)).float()
    to_atlas = Deformation(positions + detour, box)
    return Head(labels, grid, to_atlas, _fibres(labels, grid, to_atlas))
