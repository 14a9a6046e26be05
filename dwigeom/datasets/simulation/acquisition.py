"""What every simulator needs: a grid, a checked protocol, turned fibres, and seeded noise."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
import torch
from nibabel.affines import from_matvec
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.datasets.subject import LazyMaps, gradient_table
from dwigeom.geometry import Grid, rotation_matrix, unmask
from dwigeom.io import InputError, Scan
from dwigeom.signal import smooth

B0 = 1000.0  # a typical b = 0 signal of brain tissue, to which `snr` refers


def tensor(values: ArrayLike) -> Tensor:
    """Simulations are in float32, whatever torch's default is."""
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def decay(exponent: Tensor) -> Tensor:
    """Return exp(−x). The ceiling keeps clear of denormal floats, on which a CPU is slow."""
    return exponent.clamp_max(40).neg_().exp_()


def ellipsoid_distance(points: Tensor, centre: Any, radii: Any) -> Tensor:
    """Return the distance (..., 1) from the centre, which is 1 on the ellipsoid's surface."""
    return ((points - tensor(centre)) / tensor(radii)).norm(dim=-1, keepdim=True)


def check_index(name: str, value: Any, limit: float = np.inf) -> None:
    if isinstance(value, bool) or not (isinstance(value, Integral) and 0 <= int(value) < limit):
        raise InputError(f"{name} must be a whole number in [0, {limit}), not {value!r}")


def default_grid(
    voxel_size: ArrayLike, view: ArrayLike, middle: ArrayLike, tilt: ArrayLike = (0, 0, 0)
) -> Grid:
    """Return a grid that covers `view` mm about `middle`, turned from RAS by the vector `tilt`."""
    size = np.asarray(voxel_size, float)
    if size.shape not in ((), (3,)) or not ((size >= 0.5) & (size <= 20)).all():
        raise InputError(f"voxel_size must be one or three sizes of 0.5 to 20 mm, not {size}")
    shape = np.ceil(view / size)
    axes = rotation_matrix(tensor(tilt)).numpy() * size
    return Grid(tuple(shape), from_matvec(axes, middle - axes @ (shape - 1) / 2))


def subvoxels(axes: Tensor, counts: Iterable[int]) -> Tensor:
    """Return offsets (S, 3) to the parts of a voxel whose edges are the columns of `axes`."""
    steps = [(tensor(range(count)) + 0.5) / count - 0.5 for count in counts]
    return torch.cartesian_prod(*steps) @ axes.T


def blank_scan(
    name: str, grid: Grid, bvals: Any, bvecs: Any, snr: float, default: Any = None
) -> Scan:
    """Refuse a faulty protocol before any work is done, and return it as a scan of one voxel.

    With no table given, it has the `default` one, or else 32 directions at b = 1000.
    """
    if not snr > 0:
        raise InputError(f"snr must be positive, not {snr}")
    if (bvals is None) != (bvecs is None):
        raise InputError("give both bvals and bvecs, or neither")
    if bvals is None:
        bvals, bvecs = default or gradient_table({1000: 32})
    return Scan(np.zeros((1, 1, 1, np.size(bvals))), grid.affine, bvals, bvecs, name=name)


def filled(blank: Scan, data: Tensor, tissue: Tensor) -> Scan:
    """Give a `blank_scan` its data (X, Y, Z, N), and as its mask whatever has a tissue."""
    if not tissue.any():
        raise InputError("the grid misses the brain, which lies around the world's origin")
    return replace(blank, data=data.numpy(), mask=tissue.numpy())


def reorient(vectors: Tensor, jacobian: Tensor) -> Tensor:
    """Turn fibres (P, ..., 3) to J⁻¹v at their old length, for the Jacobians (P, 3, 3)."""
    # The adjugate is the inverse but for a factor, and a fibre has no sign. Each of its columns
    # is the cross product of the two other columns of J.
    adjugate = jacobian.roll(2, -1).cross(jacobian.roll(1, -1), -2)
    turned = torch.einsum("p...i,pij->p...j", vectors, adjugate)
    return normalize(turned, dim=-1) * vectors.norm(dim=-1, keepdim=True)


def bundle_maps(
    names: Iterable[str], region: Tensor, directions: Callable[[str], Tensor]
) -> tuple[LazyMaps, LazyMaps]:
    """Return bundles' masks and orientation maps, from their `directions` (P, 3) in `region`."""

    def orientation(name: str) -> Any:
        return unmask(normalize(directions(name)), region).numpy()

    return (
        LazyMaps(names, cache(lambda name: orientation(name).any(-1))),
        LazyMaps(names, orientation),
    )


def smooth_noise(grid: Grid, sigma: float, channels: int, generator: torch.Generator) -> Tensor:
    """Return white noise (X, Y, Z, channels) blurred over `sigma` mm, with unit mean square."""
    source = grid.respaced(sigma, margin=3 * sigma)
    white = torch.randn(*source.shape, channels, generator=generator, dtype=torch.float32)
    field = smooth(white, source, sigma, grid)
    return field / field.square().mean().sqrt()


def rician(signal: Tensor, sigma: float | Tensor, generator: torch.Generator) -> Tensor:
    """Return the magnitude of `signal` plus complex Gaussian noise, as a scanner does."""
    real, imaginary = (
        signal.new_empty(signal.shape).normal_(generator=generator).mul_(sigma) for _ in range(2)
    )
    return real.add_(signal).hypot_(imaginary)


class RandomState(np.random.Generator):
    """The random numbers of one scan: NumPy's for its settings, and torch's for its fields."""

    def __init__(self, seed: tuple[int, ...], torch_seed: int | None = None) -> None:
        super().__init__(np.random.PCG64(seed))
        torch_seed = int(self.integers(2**63) if torch_seed is None else torch_seed)
        self.generator = torch.Generator().manual_seed(torch_seed)

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def up_to(self, high: float) -> float:
        return self.uniform(0, high)

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.uniform(*np.log([low, high]))))

    def gaussian(self, *deviations: float) -> Tensor:
        return tensor(self.normal(0, deviations))

    def field(self, grid: Grid, sigma: float, channels: int = 1) -> Tensor:
        return smooth_noise(grid, sigma, channels, self.generator)

    def b_value(self) -> float:
        return self.log_uniform(700, 1200) if self.chance(0.5) else self.log_uniform(1200, 3000)
