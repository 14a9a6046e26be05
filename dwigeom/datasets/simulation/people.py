"""Twenty people: real anatomy with a simulated signal."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from dwigeom import anatomy as structures
from dwigeom.datasets.simulation import atlas, materials
from dwigeom.datasets.simulation.drawn import check_protocol, default_grid, simulate
from dwigeom.datasets.simulation.head import Head, carried, head, tract_jacobian
from dwigeom.datasets.simulation.noise import rician, smooth_noise
from dwigeom.datasets.simulation.scanner import random_scan
from dwigeom.datasets.simulation.varied import varied_brain
from dwigeom.datasets.subject import LazyMaps, Subject
from dwigeom.geometry import Grid, sample
from dwigeom.io import InputError, Scan
from dwigeom.io.errors import warn
from dwigeom.signal import smooth

# The one split of the whole project. Each part has young brains and shrunken ones.
TRAINING = (9, 2, 1, 8, 0, 12, 5, 19, 10, 4, 14, 15, 17)
VALIDATION = (6, 11, 13)
TEST = (3, 7, 16, 18)
PEOPLE, LESION_MASKS = 20, 30
SOURCE = "simulated on real anatomy"

_FIELD_OF_VIEW = np.array([170, 210, 180])
_B0 = 1000.0  # a typical b = 0 signal of brain tissue, to which `snr` refers
_SPREAD = 0.3  # of the contrast between seeds
_CHUNK = 2**16  # voxels at a time, which bounds the memory needed beside the result
_LESION = list(materials.MATERIALS).index("lesion")


def _check_index(name: str, value: object, count: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) < count:
        raise InputError(f"{name} must be a whole number from 0 to {count - 1}, not {value!r}")


def _refuse_or_warn(error: ConnectionError, fallback: bool) -> None:
    if not fallback:
        raise InputError(str(error)) from error
    warn(f"{error}. Using a drawn brain instead.")


def within_reach(index: int) -> bool:
    """Fetch a person, or warn that drawn brains will stand in."""
    try:
        head(index)
        atlas.bundles()
    except ConnectionError as error:
        warn(f"{error}. Using drawn brains instead.")
        return False
    return True


def _bundles(anatomy: Head, grid: Grid, tissue: Tensor) -> tuple[LazyMaps, LazyMaps]:
    """Return the masks and the directions of the atlas's bundles, where this person has fibres."""
    inside = (tissue == structures.WHITE) | (tissue == structures.SUBCORTICAL)

    @cache
    def in_atlas() -> tuple[Tensor, Tensor]:
        warp, points = anatomy.to_atlas, grid.points(dtype=torch.float32)[inside]
        return warp(points), sample(tract_jacobian(warp), warp.grid, points, outside="border")

    def orientation(name: str) -> np.ndarray:
        positions, jacobian = in_atlas()
        directions = carried(atlas.bundle_directions(name, positions)[:, None], jacobian)[:, 0]
        vectors = positions.new_zeros(*grid.shape, 3)
        vectors[inside] = torch.nn.functional.normalize(directions, dim=-1)
        return vectors.numpy()

    masks = LazyMaps(atlas.bundles(), cache(lambda name: np.asarray(orientation(name).any(-1))))
    return masks, LazyMaps(atlas.bundles(), orientation)


def person(
    index: int,
    *,
    seed: int = 0,
    bvals: np.ndarray | None = None,
    bvecs: np.ndarray | None = None,
    voxel_size: float | Sequence[float] = 2.5,
    grid: Grid | None = None,
    lesions: int | None = None,
    snr: float = 30.0,
    fallback: bool = False,
) -> Subject:
    """Return a simulated scan of a real person's brain, with its labels and bundles.

    The folds, nuclei and ventricles are the person's own (Billot et al., 2023). The fibres and
    bundles are the average of 1,065 HCP subjects (Yeh, 2022), carried into that person, so they
    vary in fewer ways than real people's. The head stands as in MNI space, at its own size, with no
    scalp. The first call for a person downloads about 10 MB, and takes about ten seconds more.

    People 3, 7, 16 and 18 are for testing only, and 6, 11 and 13 for validation.

    Args:
        index: which person, from 0 to 19.
        seed: decides the contrast and the noise, and nothing of the anatomy.
        bvals: b-values in s/mm². By default, one b = 0 and 32 directions at b = 1000.
        bvecs: their unit directions in world axes.
        voxel_size: one size or three in mm, of an RAS grid that holds the whole brain.
        grid: any other `Grid(shape, affine)`, used instead.
        lesions: which of 30 patients' lesion masks (Lesjak et al., 2017) to put in the white
            matter, from 0 to 29.
        snr: a typical b = 0 signal of tissue over the standard deviation of the Rician noise.
            `math.inf` gives no noise.
        fallback: if the anatomy cannot be fetched, warn and return a drawn brain, whose `source`
            says so, instead of raising `InputError`.
    """
    _check_index("index", index, PEOPLE)
    _check_index("seed", seed, 2**40)
    if lesions is not None:
        _check_index("lesions", lesions, LESION_MASKS)
    grid = grid or default_grid(voxel_size, _FIELD_OF_VIEW, np.array(structures.MIDDLE))
    name = f"person-{index:02d}"
    bvals, bvecs = check_protocol(bvals, bvecs, grid, snr, name)
    try:
        anatomy = head(int(index)).with_lesions(lesions)
        atlas.bundles()
    except ConnectionError as error:
        _refuse_or_warn(error, fallback)
        count = 0 if lesions is None else 25
        return simulate(
            int(seed * PEOPLE + index), bvals=bvals, bvecs=bvecs, grid=grid, lesions=count, snr=snr
        )

    generator = torch.Generator().manual_seed(int(seed * PEOPLE + index))
    contrast = materials.Contrast.draw(_SPREAD, generator)
    contrast.brightness[materials.OUTSIDE :] = 0
    points = grid.points(dtype=torch.float32).view(-1, 3)
    axes, b, g = map(points.new_tensor, (grid.affine[:3, :3], bvals, bvecs))
    texture = smooth_noise(grid, 4.0, 4, generator).float() * points.new_tensor(
        [0.06, 0.04, 0.03, 0.1]
    )
    texture[..., :2] += 0.08 * smooth_noise(grid, 40.0, 1, generator)  # the bias field

    def voxels(centres: Tensor, factors: Tensor) -> tuple[Tensor, ...]:
        labels = anatomy.labels_at(centres, axes)
        shares = structures.shares_of(materials.material_of(labels), len(materials.MATERIALS))
        data, lit = centres.new_zeros(len(centres), len(b)), shares @ contrast.brightness > 0
        fibres = anatomy.fibres_around(centres[lit])
        data[lit] = _B0 * materials.signal(shares[lit], fibres, factors[lit], contrast, b, g)
        parts = structures.shares_of(materials.structure_of(labels), len(structures.NUMBERS))
        noisy = rician(data, _B0 / snr, generator)
        return noisy, *structures.largest(parts), shares[:, _LESION] > 0.5

    chunks = map(voxels, points.split(_CHUNK), texture.exp().reshape(-1, 4).split(_CHUNK))
    data, tissue, numbers, damaged = (
        torch.cat(parts).unflatten(0, grid.shape) for parts in zip(*chunks, strict=True)
    )
    if not tissue.any():
        raise InputError("the grid misses the brain, which lies around the world's origin")
    return Subject(
        Scan(data.numpy(), grid.affine, bvals, bvecs, (tissue > 0).numpy(), name),
        SOURCE,
        *_bundles(anatomy, grid, tissue),
        tissue=tissue.numpy(),
        lesions=damaged.numpy(),
        structures=numbers.numpy(),
    )


def varied_person(
    index: int, *, seed: int = 0, tumour: bool = False, fallback: bool = False
) -> Subject:
    """Return one of the twenty people as the U-Nets of `segment` see them in training.

    The `seed` draws the protocol, the contrast, the noise, the bias and the distortion. It also
    tilts, warps and perhaps mirrors the head, and may enlarge its ventricles or keep only a slab.
    The scalp is there, and the mask is a little loose. There are labels, but no bundles. A `tumour`
    and its oedema keep the labels of the tissue that they invade. The other arguments are those
    of `person`.
    """
    _check_index("index", index, PEOPLE)
    _check_index("seed", seed, 2**40)
    try:
        example = random_scan(head(int(index)), (int(seed), int(index)), tumours=tumour)
    except ConnectionError as error:
        _refuse_or_warn(error, fallback)
        return varied_brain(int(seed * PEOPLE + index))
    grid = Grid.of(example.scan)
    shares = structures.shares_of(example.structures(grid), len(structures.NUMBERS))
    tissue, numbers = structures.largest(shares)
    mask = (smooth((tissue > 0).float(), grid, 4.0) > 0.15) | (tissue > 0)
    scan = replace(example.scan, mask=mask.numpy(), name=f"person-{index:02d}")
    return Subject(scan, SOURCE, tissue=tissue.numpy(), structures=numbers.numpy())
