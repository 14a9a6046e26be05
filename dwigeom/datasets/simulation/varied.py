"""Simulated scans from many scanners, for a network that must work on a stranger's."""

from dataclasses import replace

import numpy as np
import torch

from dwigeom.datasets.simulation.drawn import simulate
from dwigeom.datasets.simulation.noise import smooth_noise
from dwigeom.datasets.subject import Subject, gradient_table
from dwigeom.geometry import Grid, rotation_matrix
from dwigeom.signal import smooth
from dwigeom.warp import gradient

_FIELD_OF_VIEW, _MIDDLE = np.array([170, 210, 180]), [0, -17, 6]


def varied_brain(seed: int) -> Subject:
    """Return a simulated brain with its own protocol, tilt, noise, blur, jitter and rough mask."""
    return _uneven(_scanned(seed), seed)


def _uneven(subject: Subject, seed: int) -> Subject:
    """Real cortex differs by region, and a coil is noisiest in the middle of the head."""
    scan, random = subject.scan, torch.Generator().manual_seed(seed)
    grid, data = Grid.of(scan), torch.from_numpy(scan.data)
    sizes = torch.rand(3, generator=random, dtype=data.dtype) * data.new_tensor([0.2, 0.12, 0.06])
    gain, mobility = (smooth_noise(grid, 10.0, 2, random) * sizes[:2]).exp().split(1, -1)
    b0 = data[..., :1].clamp_min(1)
    data = gain * b0 * (data / b0).clamp(1e-3, 2) ** mobility
    middle = smooth(data.new_tensor(scan.brain), grid, 25.0)[..., None] ** 3
    noise = torch.randn(data.shape, generator=random, dtype=data.dtype)
    data += sizes[2] * np.median(scan.b0[scan.mask]) * middle * noise
    return replace(subject, scan=replace(scan, data=data.abs().numpy()))


def _scanned(seed: int) -> Subject:
    random = np.random.default_rng([seed, 1])

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    b = between(700, 1200) if random.random() < 0.5 else between(1200, 3000)
    bvals, bvecs = gradient_table({round(b, -1): round(between(10, 64))}, seed=seed)
    size = np.full(3, between(1.7, 3.0))
    size[2] *= between(1, 1.4) if random.random() < 0.25 else 1
    shape, affine = np.ceil(_FIELD_OF_VIEW / size), np.eye(4)
    tilt = torch.tensor(random.normal(0, [0.12, 0.04, 0.04]))
    affine[:3, :3] = rotation_matrix(tilt).numpy() * size
    affine[:3, 3] = _MIDDLE - affine[:3, :3] @ (shape - 1) / 2
    grid = Grid(tuple(shape), affine)
    subject = simulate(
        seed,
        bvals=bvals,
        bvecs=bvecs,
        grid=grid,
        snr=between(10, 50),
        spread=2.5,
        csf_by_signal=True,
    )

    # Scanners filter their images, and eddy currents and motion shift each volume a little.
    data = smooth(torch.from_numpy(subject.scan.data), grid, random.uniform(0, 0.55) * size[0])
    shifts = random.normal(0, random.uniform(0, 0.4), (len(bvals), 3))
    for volume, shift in zip(data.unbind(-1), data.new_tensor(shifts), strict=True):
        volume += gradient(volume, grid) @ shift
    brain = smooth(data.new_tensor(subject.scan.brain), grid, 2.5).numpy()
    mask = brain > random.uniform(0.35, 0.7)
    scan = replace(subject.scan, data=data.relu().numpy(), mask=mask)
    # What a loose mask takes in beyond the brain counts as CSF.
    return replace(subject, scan=scan, tissue=mask * np.maximum(np.array(subject.tissue), 1))
