"""Simulated brain scans with known tissues, bundles and lesions."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.datasets.simulation.drawn_anatomy import Anatomy, Waves, tensor
from dwigeom.datasets.simulation.drawn_tracts import BUNDLES, bundle_at
from dwigeom.datasets.simulation.noise import rician
from dwigeom.datasets.subject import LazyMaps, Subject, gradient_table
from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan

_FIELD_OF_VIEW, _MIDDLE = np.array([170, 205, 175]), np.array([0, -17, 6])
_B0 = 1000.0  # a typical b = 0 signal of brain tissue, to which `snr` refers
_CHUNK = 32768  # points at a time, which bounds the memory needed beside the result

# Tissue values: the typical one, and the standard deviation of its logarithm between subjects.
_VALUES: dict[str, tuple[ArrayLike, ArrayLike]] = {
    "b0": ([2.9, 1.12, 0.8, 1.12], [0.12, 0.03, 0.04, 0.03]),  # CSF, nuclei, white, grey
    "slow": ([0.36, 0.44, 0.33], [0.05, 0.04, 0.05]),  # share of slow water, CSF left out
    "aligned": ([0.9, 0.43, 0.16], [0.1, 0.06, 0.12]),  # share of aligned fibres, likewise
    "bundle": (0.58, 0.05),  # the same in the outer part of a bundle
    "axons": (0.47, 0.05),  # share of a fibre's water that lies inside axons
    "free": (3.0, 0.03),  # diffusivity of CSF in µm²/ms
    "diffusivity": (1.0, 0.025),  # scales all other diffusivities
    "bias": (0.1, 0.25),  # standard deviation of the log bias field
}
_CSF_OVER_GREY = 2.9 / 1.12  # their typical b = 0 signals
# Diffusivities in µm²/ms: of slow and fast isotropic water, and along and across a fibre.
_SLOW, _FAST, _INSIDE_AXONS, _OUTSIDE_AXONS = 0.3, 1.2, (1.7, 0.02), (1.6, 0.58)


def mixture_signal(weights: Tensor, tensors: Tensor, bvals: Tensor, bvecs: Tensor) -> Tensor:
    """Return Σₖ wₖ·exp(−b·gᵀDₖg) as (P, N), for weights (P, K) and tensors (P, K, 3, 3)."""
    design = -bvals[:, None] * (bvecs[:, :, None] * bvecs[:, None]).flatten(1)
    signal = weights.new_zeros(len(weights), len(bvals))
    for weight, compartment in zip(weights.T, tensors.flatten(2).unbind(1), strict=True):
        # The floor keeps clear of denormal floats, on which a CPU is many times slower.
        signal.addcmul_(weight[:, None], (compartment @ design.T).clamp_min_(-50).exp_())
    return signal


def _compartments(
    values: dict[str, Tensor],
    shares: Tensor,
    nucleus: Tensor,
    density: Tensor,
    scatter: Tensor,
    points: Tensor,
    texture: Tensor,
    damage: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the b = 0 signal (P, K) and the tensor (P, K, 3, 3) of each pool of water.

    The pools are CSF, slow and fast isotropic water, and the inside and outside of each fibre
    population. `scatter` (P, 1 + B, 3, 3) is the mean of vvᵀ over the directions of the local
    fibres and then of each bundle, whose `density` is (P, B). `texture` (P, 3) is the unit noise
    by which one tissue varies from place to place, and `damage` (P,) the strength of a lesion.
    """
    brightness, mobility, order = (texture * tensor([0.06, 0.06, 0.24])).exp().T
    b0 = shares * values["b0"]
    b0[:, 1] *= nucleus[:, 0]
    b0[:, 2] *= 1 + 0.6 * damage
    csf, tissue = b0[:, :1], b0[:, 1:] * brightness[:, None]

    bundled = density.amax(1)
    aligned = values["aligned"] * order[:, None]
    aligned[:, 0] *= nucleus[:, 1]
    # Bundles are tightest deep in the brain, in the callosum and the internal capsule.
    deep = (-((points - tensor([0, -10, 10])) / tensor([30, 60, 35])).square().sum(1)).exp()
    aligned[:, 1] = aligned[:, 1].lerp(values["bundle"] * order.sqrt() + 0.42 * deep, bundled)
    aligned[:, 1] /= 1 + 0.6 * damage
    fibrous = tissue * aligned.clamp_max(0.98)
    slow = ((tissue - fibrous) * values["slow"].clamp_max(1)).sum(1, keepdim=True)
    fast = (tissue - fibrous).sum(1, keepdim=True) - slow
    bundles = (fibrous[:, 1] * bundled)[:, None] * normalize(density**2, p=1)
    fibres = torch.cat([(fibrous.sum(1) - bundles.sum(1)).relu()[:, None], bundles], 1)
    axons = values["axons"].clamp_max(1)
    weights = torch.cat([csf, slow, fast, axons * fibres, (1 - axons) * fibres], 1)

    eye = torch.eye(3, dtype=torch.float32).expand(len(shares), 1, 3, 3)
    pools = [_SLOW * eye, _FAST * eye]
    pools += [(a - r) * scatter + r * eye for a, r in (_INSIDE_AXONS, _OUTSIDE_AXONS)]
    scale = values["diffusivity"] * mobility * (1 + 0.5 * damage * shares[:, 2])
    tensors = torch.cat([values["free"] * eye, torch.cat(pools, 1) * scale.view(-1, 1, 1, 1)], 1)
    return _B0 * weights, 1e-3 * tensors


def default_grid(voxel_size: float | Sequence[float], view: np.ndarray, middle: np.ndarray) -> Grid:
    """Return an RAS grid that covers `view` mm about `middle`."""
    size = np.asarray(voxel_size, dtype=np.float64)
    if size.shape not in ((), (3,)) or not ((size >= 0.5) & (size <= 20)).all():
        raise InputError(f"voxel_size must be one or three sizes of 0.5 to 20 mm, not {voxel_size}")
    shape = np.ceil(view / size)
    affine = np.diag([*np.broadcast_to(size, 3), 1])
    affine[:3, 3] = middle - size * (shape - 1) / 2
    return Grid(tuple(shape), affine)


def check_protocol(
    bvals: np.ndarray | None, bvecs: np.ndarray | None, grid: Grid, snr: float, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Refuse a faulty protocol before any work is done, and return its table or the default."""
    if not snr > 0:
        raise InputError(f"snr must be positive, not {snr}")
    if (bvals is None) != (bvecs is None):
        raise InputError("give both bvals and bvecs, or neither")
    if bvals is None or bvecs is None:
        bvals, bvecs = gradient_table({1000: 32})
    scan = Scan(np.zeros((1, 1, 1, np.size(bvals))), grid.affine, bvals, bvecs, name=name)
    return scan.bvals, scan.bvecs


def _subvoxels(grid: Grid) -> tuple[Tensor, float]:
    """Return offsets (S, 3) to the parts of a voxel, and the width in mm of one part."""
    counts = np.maximum(np.ceil(grid.spacing / 3 - 1e-6), 1 + (grid.spacing > 1.6)).astype(int)
    steps = (np.indices(tuple(counts)).reshape(3, -1).T + 0.5) / counts - 0.5
    return tensor(steps @ grid.affine[:3, :3].T), float(np.mean(grid.spacing / counts))


def simulate(
    seed: int = 0,
    *,
    bvals: np.ndarray | None = None,
    bvecs: np.ndarray | None = None,
    voxel_size: float | Sequence[float] = 2.5,
    grid: Grid | None = None,
    lesions: int = 0,
    lesion_contrast: float = 1.0,
    snr: float = 30.0,
    spread: float = 1.0,
    csf_by_signal: bool = False,
) -> Subject:
    """Return a simulated brain with its mask, tissue labels, 24 bundles and lesion mask.

    Each voxel mixes the tissues that it covers, and each tissue mixes Gaussian pools of water.
    A voxel's label is its largest tissue. The cerebellum is labelled grey and white matter, and
    the brain stem white. There is no scalp, motion or distortion.

    Args:
        seed: decides the anatomy, the tissue values and the noise. One seed is the same brain
            whatever the other arguments are.
        bvals: b-values in s/mm². By default, one b = 0 and 32 directions at b = 1000.
        bvecs: their unit directions in world axes.
        voxel_size: one size or three in mm, of an RAS grid that holds the whole brain.
        grid: any other `Grid(shape, affine)`, used instead. The brain lies near MNI space.
        lesions: how many lesions to put in the white matter. They may touch.
        lesion_contrast: at 1 a lesion has about 1.6 times the b = 0 signal and 1.4 times the
            diffusivity of white matter, and lower anisotropy. At 0.2 it is subtle.
        snr: a typical b = 0 signal of tissue over the standard deviation of the Rician noise.
            `math.inf` gives no noise.
        spread: scales how much tissue values and the strength of the bias field differ between
            seeds. Use about 3 to train for other scanners.
        csf_by_signal: label a voxel CSF once fluid outshines each other tissue at b = 0, at about
            three tenths of its volume. By volume alone, most sulci are too thin to be labelled.

    >>> simulate(voxel_size=6).scan
    Scan('simulated-0', shape (29, 35, 30, 33), 6×6×6 mm, 32 at b=1000)
    """
    for name, count in (("seed", seed), ("lesions", lesions)):
        if not isinstance(count, Integral) or count < 0:
            raise InputError(f"{name} must be a whole number, 0 or more, not {count!r}")
    for name, amount in (("spread", spread), ("lesion_contrast", lesion_contrast)):
        if not 0 <= amount <= 10:
            raise InputError(f"{name} must be between 0 and 10, not {amount}")
    grid = grid or default_grid(voxel_size, _FIELD_OF_VIEW, _MIDDLE)
    name = f"simulated-{seed}"
    bvals, bvecs = check_protocol(bvals, bvecs, grid, snr, name)

    rng = np.random.default_rng(seed)
    anatomy, bias, texture = Anatomy(rng), Waves(rng, 300), Waves(rng, 15, 3)
    girths = dict(zip(BUNDLES, rng.uniform(0.85, 1.15, len(BUNDLES)), strict=True))
    values = {
        key: tensor(mean * np.exp(spread * np.multiply(sd, rng.normal(size=np.shape(sd)))))
        for key, (mean, sd) in _VALUES.items()
    }
    generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
    spots = anatomy.place_lesions(lesions, rng)

    world = grid.points(dtype=torch.float32).view(-1, 3)
    offsets, width = _subvoxels(grid)
    skull = torch.cat([anatomy.envelope(anatomy.to_template(p))[0] for p in world.split(_CHUNK)])
    head = (skull > -offsets.norm(dim=1).max() - width).nonzero()[:, 0]
    data = torch.zeros(len(world), len(bvals), dtype=torch.float32)
    labels = torch.zeros(len(world), dtype=torch.uint8)
    damaged = torch.zeros(len(world), dtype=torch.bool)
    votes = tensor([_CSF_OVER_GREY if csf_by_signal else 1, 1, 1, 1])
    for voxels in head.split(max(_CHUNK // len(offsets), 1)) if len(head) else ():
        centres = world[voxels]
        points, jacobian = anatomy.to_template(centres), anatomy.jacobian(centres)
        parts = (points[:, None] + offsets @ jacobian.mT).reshape(-1, 3)
        shares, local, nucleus = (
            value.unflatten(0, (len(voxels), -1)) for value in anatomy.tissues(parts, width)
        )
        damage = torch.zeros_like(centres[:, 0])
        if lesions:
            depth = anatomy.lesion_depth(parts, spots).view(len(voxels), -1)
            damage = (0.5 + depth / max(width, 2)).clamp(0, 1).mean(1)
        shares = shares.mean(1)
        labels[voxels] = (((shares * votes).argmax(1) + 1) * (shares.sum(1) > 0.5)).byte()
        damaged[voxels] = (damage > 0.5) & (labels[voxels] == 3)

        found = [bundle_at(points, bundle, girth) for bundle, girth in girths.items()]
        density, best = torch.stack([density for density, _ in found], 1).topk(3)
        along = torch.stack([way for _, way in found], 1).take_along_dim(best[..., None], 1)
        local, along = (normalize(v @ jacobian.inverse().mT, dim=-1) for v in (local, along))
        scatter = (local.mT @ local)[:, None] / len(offsets), along[..., None] * along[:, :, None]
        weights, tensors = _compartments(
            values,
            shares,
            nucleus.mean(1),
            density,
            torch.cat(scatter, 1),
            points,
            texture(points),
            lesion_contrast * damage,
        )
        weights *= (values["bias"] * bias(centres)).exp()
        data[voxels] = mixture_signal(weights, tensors, tensor(bvals), tensor(bvecs))
    if not labels.any():
        raise InputError("the grid misses the brain, which lies around the world's origin")
    if np.isfinite(snr):
        for block in data.split(_CHUNK):
            block.copy_(rician(block, _B0 / snr, generator))

    white = (labels == 3).nonzero()[:, 0]
    white_points = torch.cat([anatomy.to_template(p) for p in world[white].split(_CHUNK)])

    def orientation(bundle: str) -> np.ndarray:
        vectors = torch.zeros_like(world)
        for voxels, points in zip(white.split(_CHUNK), white_points.split(_CHUNK), strict=True):
            density, along = bundle_at(points, bundle, girths[bundle])
            voxels, along = voxels[density > 0.5], along[density > 0.5]
            vectors[voxels] = normalize(torch.linalg.solve(anatomy.jacobian(world[voxels]), along))
        return vectors.view(*grid.shape, 3).numpy()

    tissue = labels.view(grid.shape).numpy()
    return Subject(
        Scan(data.view(*grid.shape, -1).numpy(), grid.affine, bvals, bvecs, tissue > 0, name),
        "simulated",
        bundles=LazyMaps(BUNDLES, lambda bundle: np.asarray(orientation(bundle).any(-1))),
        orientations=LazyMaps(BUNDLES, orientation),
        tissue=tissue,
        lesions=damaged.view(grid.shape).numpy(),
    )
