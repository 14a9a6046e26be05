"""The task of finding fibres from six directions, for which a scan's others give the answer."""

from dataclasses import replace

import numpy as np
import torch

from dwigeom.anatomy import WHITE
from dwigeom.datasets.simulation.acquisition import rician
from dwigeom.datasets.subject import Subject
from dwigeom.geometry import icosahedron, random_rotations
from dwigeom.io import InputError
from dwigeom.signal import fit_tensors, fractional_anisotropy, principal_direction
from dwigeom.signal.attenuation import nearest_shells
from dwigeom.signal.mask import masked

_LEAST_FA = 0.3  # below it a voxel has no one main fibre
_FEWEST = 18  # directions: the six, and twice as many for the answer


def evenest_six(directions: np.ndarray) -> np.ndarray:
    """Return the places of six `directions` (N, 3) whose nearest two lie far apart."""
    axes = icosahedron(dtype=torch.float64, device="cpu").view(3, 4, 3)[:, :2].flatten(0, 1)
    poses = (axes @ random_rotations(500, dtype=axes.dtype, device=axes.device)).numpy()
    # The icosahedron is posed about the first two directions, so the choice turns with the table.
    frame = np.linalg.qr(np.c_[directions[0], directions[1], np.cross(*directions[:2])])
    choices = abs(poses @ (frame[0] * np.sign(frame[1].diagonal())).T @ directions.T).argmax(-1)
    cosines = np.triu(abs(directions[choices] @ directions[choices].transpose(0, 2, 1)), 1)
    return np.sort(choices[cosines.max((1, 2)).round(6).argmin()])


def fibre_task(subject: Subject, b: float = 1000, snr: float = np.inf, seed: int = 0) -> Subject:
    """Return one b = 0 and six directions of a subject, and the answer as `orientations["main"]`.

    That is the long axis of a tensor fitted to the shell's other directions. It is zero outside
    white matter, and where FA is low. Rician noise is added to the seven volumes at `snr`.
    """
    if subject.tissue is None:
        raise InputError(f"{subject.scan.name}: has no tissue labels to find its white matter by")
    scan, brain = masked(subject.scan)
    shell, unweighted = nearest_shells(scan, [b])[0].volumes, scan.b0_volumes
    if len(shell) < _FEWEST:
        raise InputError(f"{scan.name}: has {len(shell)} directions, and this task needs {_FEWEST}")
    six = shell[evenest_six(scan.bvecs[shell])]

    tensors = fit_tensors(scan.only(np.r_[unweighted, np.setdiff1d(shell, six)]))
    clear = (fractional_anisotropy(tensors) > _LEAST_FA) & torch.tensor(subject.tissue == WHITE)
    main = tensors.new_zeros(*clear.shape, 3)
    main[clear] = principal_direction(tensors[clear])

    scan = scan.only(np.r_[unweighted[0], six])
    if snr < np.inf:
        sigma = float(np.median(scan.b0[brain])) / snr
        generator = torch.Generator().manual_seed(seed)
        scan = replace(scan, data=rician(torch.tensor(scan.data), sigma, generator).numpy())
    return Subject(scan, subject.source, orientations={"main": main.numpy()}, tissue=subject.tissue)
