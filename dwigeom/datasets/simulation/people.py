"""Twenty people: real anatomy with a simulated signal."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from dwigeom.anatomy import MIDDLE, NUMBERS, SUBCORTICAL, WHITE, largest, shares_of
from dwigeom.datasets.downloads import refuse_or_warn
from dwigeom.datasets.simulation import atlas, drawn, materials, scanner
from dwigeom.datasets.simulation.acquisition import (
    B0,
    blank_scan,
    bundle_maps,
    check_index,
    default_grid,
    filled,
    reorient,
    rician,
    smooth_noise,
    tensor,
)
from dwigeom.datasets.simulation.head import SOURCE, head, tract_jacobian
from dwigeom.datasets.subject import Subject
from dwigeom.geometry import Grid, sample, unmask
from dwigeom.signal import smooth

# The one split of the whole project. Each part has young brains and shrunken ones.
TRAINING = (9, 2, 1, 8, 0, 12, 5, 19, 10, 4, 14, 15, 17)
VALIDATION = (6, 11, 13)
TEST = (3, 7, 16, 18)
PEOPLE = 20
LESION_MASKS = 30

_SPREAD = 0.3  # of the contrast between seeds
_CHUNK = 2**16  # voxels at a time, which bounds the memory needed beside the result


def _own_seed(index: int, seed: int) -> int:
    """Return a seed that no other person has."""
    check_index("index", index, PEOPLE)
    check_index("seed", seed, 2**40)
    return int(seed * PEOPLE + index)


def can_fetch() -> bool:
    """Tell whether the people can be had, or else warn that drawn brains stand in."""
    return person(TRAINING[0], grid=Grid.centred((1, 1, 1)), fallback=True).source == SOURCE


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

    Returns:
        A subject with a masked scan (X, Y, Z, N), `tissue`, `structures` and `lesions` (X, Y, Z),
        `bundles` and `orientations`.
    """
    seed = _own_seed(index, seed)
    if lesions is not None:
        check_index("lesions", lesions, LESION_MASKS)
    grid = grid or default_grid(voxel_size, (170, 210, 180), MIDDLE)
    scan = blank_scan(f"person-{index:02d}", grid, bvals, bvecs, snr)
    try:
        anatomy = head(int(index)).with_lesions(lesions)
        names = atlas.bundles()
    except ConnectionError as error:
        refuse_or_warn(error, fallback)
        count = 0 if lesions is None else 25
        return drawn.simulate(seed, bvals=bvals, bvecs=bvecs, grid=grid, lesions=count, snr=snr)

    generator = torch.Generator().manual_seed(seed)
    contrast = materials.random_contrast(_SPREAD, generator)
    contrast[0, materials.OUTSIDE :] = 0  # there is no scalp
    texture = smooth_noise(grid, 4.0, 4, generator) * tensor([0.06, 0.04, 0.03, 0.1])
    texture[..., :2] += 0.08 * smooth_noise(grid, 40.0, 1, generator)  # the bias field
    points = grid.points_like(texture)

    def voxels(centres: Tensor, factors: Tensor) -> tuple[Tensor, ...]:
        labels = anatomy.labels_at(centres, tensor(grid.edges))
        shares = materials.shares(labels)
        lit = shares @ contrast[0] > 0
        fibres = anatomy.fibres_around(centres[lit])
        data = materials.signal(shares[lit], fibres, factors[lit], contrast, scan.bvals, scan.bvecs)
        return (
            rician(B0 * unmask(data, lit), B0 / snr, generator),
            *largest(shares_of(materials.structure_of(labels), len(NUMBERS))),
            shares[:, materials.NAMES.index("lesion")] > 0.5,
        )

    chunks = map(voxels, *(x.flatten(0, 2).split(_CHUNK) for x in (points, texture.exp())))
    data, tissue, numbers, damaged = (
        torch.cat(parts).unflatten(0, grid.shape) for parts in zip(*chunks, strict=True)
    )
    fibrous = (tissue == WHITE) | (tissue == SUBCORTICAL)
    warp = anatomy.to_atlas
    inside = points[fibrous]

    @cache
    def in_atlas() -> tuple[Tensor, Tensor]:
        return warp(inside), sample(tract_jacobian(warp), warp.grid, inside, outside="border")

    def directions(name: str) -> Tensor:
        positions, jacobian = in_atlas()
        return reorient(atlas.bundle_directions(name, positions), jacobian)

    return Subject(
        filled(scan, data, tissue),
        SOURCE,
        *bundle_maps(names, fibrous, directions),
        tissue=tissue.numpy(),
        lesions=damaged.numpy(),
        structures=numbers.numpy(),
    )


def varied_person(
    index: int, *, seed: int = 0, tumour: bool = False, fallback: bool = False
) -> Subject:
    """Return one of the twenty people as the U-Nets of `segment` see them in training.

    Args:
        index: which person, from 0 to 19.
        seed: draws the protocol, the contrast, the noise, the bias and the distortion. It also
            tilts, warps and perhaps mirrors the head, and may enlarge its ventricles or keep only
            a slab.
        tumour: add a tumour and its oedema, which keep the labels of the tissue that they invade.
        fallback: as in `person`.

    Returns:
        A subject with a scan (X, Y, Z, N), `tissue` and `structures` (X, Y, Z), but no bundles.
        The scalp is there, and the mask is a little loose.
    """
    own_seed = _own_seed(index, seed)
    try:
        example = scanner.random_scan(head(int(index)), (seed, index), tumours=tumour)
    except ConnectionError as error:
        refuse_or_warn(error, fallback)
        return drawn.varied_brain(own_seed)
    grid = Grid.of(example.scan)
    tissue, numbers = example.labels(grid)
    brain = tissue > 0
    mask = brain | (smooth(brain.float(), grid, 4.0) > 0.15)
    scan = replace(example.scan, mask=mask.numpy(), name=f"person-{index:02d}")
    return Subject(scan, SOURCE, tissue=tissue.numpy(), structures=numbers.numpy())
