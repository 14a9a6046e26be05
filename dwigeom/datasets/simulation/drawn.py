"""Drawn brains: simulated scans with known tissues, bundles and lesions, from any scanner."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.datasets.simulation.acquisition import (
    B0,
    RandomState,
    blank_scan,
    bundle_maps,
    check_index,
    decay,
    default_grid,
    ellipsoid_distance,
    filled,
    reorient,
    rician,
    subvoxels,
    tensor,
)
from dwigeom.datasets.simulation.drawn_anatomy import BUNDLES, Anatomy
from dwigeom.datasets.subject import Subject, gradient_table
from dwigeom.geometry import Grid, unmask
from dwigeom.io import InputError, Scan
from dwigeom.signal import smooth
from dwigeom.warp import gradient

MIDDLE = (0, -17, 6)
_CHUNK = 32768  # points at a time, which bounds the memory needed beside the result

# Tissue values: the typical one, and the standard deviation of its logarithm between subjects.
_VALUES: dict[str, tuple] = {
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


def _voxels(
    anatomy: Anatomy,
    values: dict[str, Tensor],
    scan: Scan,
    centres: Tensor,
    offsets: Tensor,
    width: float,
    lesion_contrast: float,
) -> tuple[Tensor, ...]:
    """Describe the voxels at `centres` (P, 3), whose parts of `width` mm lie at `offsets` (S, 3).

    The signal is Σₖ wₖ·exp(−b·gᵀDₖg) over pools of water: CSF, slow and fast isotropic water, and
    the inside and outside of the local fibres and of the three densest bundles.

    Returns:
        The signal (P, N), the shares (P, 4) of the tissues, and the share (P, 1) of lesion.
    """
    points = anatomy.to_template(centres)
    jacobian = anatomy.jacobian(centres)
    parts = (points[:, None] + offsets @ jacobian.mT).flatten(0, 1)
    local, *others = (
        value.unflatten(0, (-1, len(offsets))) for value in anatomy.tissues(parts, width)
    )
    shares, nucleus, lesion = (value.mean(1) for value in others)
    bundles = torch.stack([anatomy.bundle(points, name) for name in BUNDLES], 1)
    density, densest = bundles.norm(dim=-1).topk(3)
    bundles = normalize(bundles.take_along_dim(densest[..., None], 1), dim=-1)
    # The mean squared cosine (P, 4, N) between each population of fibres and each gradient.
    local, bundles = (
        (reorient(fibres, jacobian) @ tensor(scan.bvecs).T).square() for fibres in (local, bundles)
    )
    alignment = torch.cat([local.mean(1, keepdim=True), bundles], 1)

    # One tissue varies from place to place.
    brightness, mobility, order = (anatomy.texture(points) * tensor([0.06, 0.06, 0.24])).exp().T
    damage = lesion_contrast * lesion[:, 0]
    b0 = B0 * shares * values["b0"] * (values["bias"] * anatomy.bias(centres)).exp()
    b0[:, 1] *= nucleus[:, 0]
    b0[:, 2] *= 1 + 0.6 * damage
    tissue = b0[:, 1:] * brightness[:, None]
    aligned = values["aligned"] * order[:, None]
    aligned[:, 0] *= nucleus[:, 1]
    # Bundles are tightest deep in the brain, in the callosum and the internal capsule.
    deep = decay(ellipsoid_distance(points, (0, -10, 10), (30, 60, 35))[:, 0] ** 2)
    tight = values["bundle"] * order.sqrt() + 0.42 * deep
    aligned[:, 1] = aligned[:, 1].lerp(tight, density[:, 0]) / (1 + 0.6 * damage)

    fibrous = tissue * aligned.clamp_max(0.98)
    in_bundles = fibrous[:, 1:2] * density[:, :1] * normalize(density**2, p=1)
    fibres = torch.column_stack([(fibrous.sum(1) - in_bundles.sum(1)).relu(), in_bundles])
    slow = values["slow"].clamp_max(1)
    axons = values["axons"].clamp_max(1)
    b = tensor(scan.bvals) / 1000
    rate = (values["diffusivity"] * mobility * (1 + 0.5 * damage * shares[:, 2])).outer(b)
    signal = b0[:, :1] * decay(values["free"] * b)
    # In µm²/ms: slow and fast water, and then across + (along − across)·cos² for the fibres.
    for weights, diffusivities in (
        ((tissue - fibrous) @ torch.stack([slow, 1 - slow], 1), tensor([[0.3], [1.2]])),
        (axons * fibres, 0.02 + (1.7 - 0.02) * alignment),
        ((1 - axons) * fibres, 0.58 + (1.6 - 0.58) * alignment),
    ):
        signal += torch.einsum("pk,pkn->pn", weights, decay(rate[:, None] * diffusivities))
    return signal, shares, lesion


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

    Returns:
        A subject with a masked scan (X, Y, Z, N), `tissue` and `lesions` (X, Y, Z), `bundles` and
        `orientations`.

    >>> simulate(voxel_size=6).scan
    Scan('simulated-0', shape (29, 35, 30, 33), 6×6×6 mm, 32 at b=1000)
    """
    check_index("seed", seed)
    check_index("lesions", lesions)
    for name, amount in (("spread", spread), ("lesion_contrast", lesion_contrast)):
        if not 0 <= amount <= 10:
            raise InputError(f"{name} must be between 0 and 10, not {amount}")
    grid = grid or default_grid(voxel_size, (170, 205, 175), MIDDLE)
    scan = blank_scan(f"simulated-{seed}", grid, bvals, bvecs, snr)

    rng = np.random.default_rng(seed)
    anatomy = Anatomy(rng)
    values = {
        key: tensor(typical * np.exp(spread * rng.normal(0, deviation)))
        for key, (typical, deviation) in _VALUES.items()
    }
    generator = torch.Generator().manual_seed(int(rng.integers(2**63)))
    anatomy.add_lesions(lesions, rng)

    counts = np.maximum(np.ceil(grid.spacing / 3 - 1e-6), 1 + (grid.spacing > 1.6)).astype(int)
    offsets = subvoxels(tensor(grid.edges), counts)
    width = np.mean(grid.spacing / counts)
    world = grid.points_like(offsets).view(-1, 3)
    margin = offsets.norm(dim=1).max() + width
    data, shares, lesion = (world.new_zeros(len(world), n) for n in (len(scan.bvals), 4, 1))
    for block in torch.arange(len(world)).split(_CHUNK):
        head = block[anatomy.envelope(anatomy.to_template(world[block]))[0] > -margin]
        data[head], shares[head], lesion[head] = _voxels(
            anatomy, values, scan, world[head], offsets, width, lesion_contrast
        )
        data[block] = rician(data[block], B0 / snr, generator)

    votes = shares * tensor([_CSF_OVER_GREY if csf_by_signal else 1, 1, 1, 1])
    tissue = ((votes.argmax(1) + 1) * (shares.sum(1) > 0.5)).byte().view(grid.shape)
    white = tissue == 3
    centres = world[white.flatten()]
    points = anatomy.to_template(centres)

    def directions(name: str) -> Tensor:
        vectors = torch.cat([anatomy.bundle(chunk, name) for chunk in points.split(_CHUNK)])
        inside = vectors.norm(dim=1) > 0.5
        return unmask(reorient(vectors[inside], anatomy.jacobian(centres[inside])), inside)

    return Subject(
        filled(scan, data.view(*grid.shape, -1), tissue),
        "simulated",
        *bundle_maps(BUNDLES, white, directions),
        tissue=tissue.numpy(),
        lesions=(white & (lesion.view(grid.shape) > 0.5)).numpy(),
    )


def varied_brain(seed: int) -> Subject:
    """Return a drawn brain with its own protocol, tilt, noise, blur, jitter and rough mask."""
    rng = RandomState((seed, 1), seed)
    shells = {round(rng.b_value(), -1): round(rng.log_uniform(10, 64))}
    bvals, bvecs = gradient_table(shells, seed=seed)
    size = np.full(3, rng.log_uniform(1.7, 3.0))
    if rng.chance(0.25):
        size[2] *= rng.log_uniform(1, 1.4)
    grid = default_grid(size, (170, 210, 180), MIDDLE, rng.gaussian(0.12, 0.04, 0.04))
    snr = rng.log_uniform(10, 50)
    subject = simulate(
        seed, bvals=bvals, bvecs=bvecs, grid=grid, snr=snr, spread=2.5, csf_by_signal=True
    )

    # Scanners filter their images, and eddy currents and motion shift each volume a little.
    data = smooth(tensor(subject.scan.data), grid, rng.up_to(0.55) * size[0])
    jitter = rng.up_to(0.4)
    for volume in data.unbind(-1):
        volume += gradient(volume, grid) @ rng.gaussian(jitter, jitter, jitter)
    mask = smooth(tensor(subject.scan.brain), grid, 2.5).numpy() > rng.uniform(0.35, 0.7)

    # Real cortex differs by region, and a coil is noisiest in the middle of the head.
    sizes = data.new_empty(3).uniform_(generator=rng.generator) * tensor([0.2, 0.12, 0.06])
    gain, mobility = (rng.field(grid, 10.0, 2) * sizes[:2]).exp().split(1, -1)
    noise = torch.randn(data.shape, generator=rng.generator, dtype=data.dtype)
    middle = smooth(tensor(mask), grid, 25.0)[..., None] ** 3
    noise *= sizes[2] * np.median(data[..., 0].numpy()[mask]) * middle
    b0 = data[..., :1].clamp_min(1)
    data = gain * b0 * (data / b0).clamp(1e-3, 2) ** mobility + noise

    scan = replace(subject.scan, data=data.abs().numpy(), mask=mask)
    # What a loose mask takes in beyond the brain counts as CSF.
    return replace(subject, scan=scan, tissue=mask * np.array(subject.tissue).clip(1))
