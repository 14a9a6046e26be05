"""Drawn brains from many scanners, for a network that must work on a stranger's."""

from dataclasses import replace

import numpy as np
import torch

from dwigeom.datasets.simulation.acquisition import default_grid, tensor
from dwigeom.datasets.simulation.drawn import MIDDLE, simulate
from dwigeom.datasets.simulation.noise import RandomState
from dwigeom.datasets.subject import Subject, gradient_table
from dwigeom.signal import smooth
from dwigeom.warp import gradient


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
