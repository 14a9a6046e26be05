"""What the optimiser sees of a pair in which one is a 3-D image, of an unknown contrast.

One of the two gives several maps, in which the tissues differ in several ways. Where the pair is
aligned, some mixture of those maps looks like the other image: `features.unexplained` scores that.
The maps cover the brain alone, so the image may keep its skull.
"""

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import Image, Scan
from dwigeom.pairwise.features import Features, Lesion, cropped
from dwigeom.signal.attenuation import nearest_shells
from dwigeom.signal.downsampling import simplified
from dwigeom.signal.smoothing import smooth, tissue_levels

_FINEST = 1.5  # mm: finer voxels are averaged, since no level could use them
_RIM = 3.0  # mm around the mask that count
_HEAD = 2.4e6  # mm³: more than any brain
_CRANIUM = 95.0  # mm: the radius of a ball that holds a brain


def _averaged(values: Tensor, given: Scan | Image, lesion: Lesion) -> Features:
    """Return `values` (X, Y, Z, C) around the mask, on voxels that are no finer than needed."""
    fine = cropped(values, given, lesion)
    blur = np.sqrt(max(_FINEST**2 - given.voxel_size.min() ** 2, 0) / 12)
    return fine.onto(fine.grid.spacing.clip(_FINEST), blur)


def _intensity(image: Image, lesion: Lesion, device: torch.device) -> Features:
    values = torch.as_tensor(image.scaled() * image.mask, device=device)
    return _averaged(values[..., None], image, lesion)


def _quadratics(points: Tensor) -> Tensor:
    rows, columns = np.triu_indices(3)
    return torch.cat([points, points[..., rows] * points[..., columns]], -1)


def _signals(scan: Scan, device: torch.device) -> Tensor:
    """Return b = 0, the mean signal and the anisotropy, against the tissue nearby."""
    (shell,) = nearest_shells(scan, [1000])
    data = torch.tensor(simplified(scan, shell).data, device=device).relu()
    b0, mean, spread = data[..., 0], data[..., 1:].mean(-1), data[..., 1:].std(-1)
    b0_level, level = tissue_levels(b0, mean, Grid.of(scan))
    b0, mean = (b0 / b0_level).clamp_max(3), (mean / level).clamp_max(1.5)
    return torch.stack([b0, mean, (2 * spread / level).tanh()], -1)


def extract_maps(given: Scan | Image, lesion: Lesion, device: torch.device) -> Features:
    """Return a scan's signals and their products, or an image's ranges of brightness."""
    if isinstance(given, Scan):
        found = _averaged(_signals(given, device), given, lesion)
        values = _quadratics(found.values)
    else:
        found = _intensity(given, lesion, device)
        values = (1 - (6 * found.values - torch.arange(1, 8, device=device)).abs()).relu()
    rim = smooth(found.brain, found.grid, _RIM) > 0.16
    return found._replace(values=values, brain=rim.to(values))


def extract_image(image: Image, lesion: Lesion, device: torch.device) -> Features:
    """Its `brain` only says where to search: the ball that holds the most of the head."""
    head = _intensity(image, lesion, device)
    # A brain lies at least 4 mm inside a head, and at most 8 mm outside another brain.
    near = smooth(head.brain, head.grid, 8.0) > (0.7 if head.volume > _HEAD else 0.15)
    ball, points = head._replace(values=torch.cat([head.values, near[..., None]], -1)), head.points
    for _ in range(12):  # each step leaves more of the neck behind
        ball = ball._replace(brain=head.brain * ((points - ball.centre).norm(dim=-1) < _CRANIUM))
    return ball


def without_shading(image: Features, maps: Features, matrix: Tensor) -> Features:
    """Divide an aligned image by the smooth gain that its mixture of the maps leaves over.

    From the image alone a coil's shading could not be told from anatomy, such as FA's bright core.
    """
    _, points, columns = maps.coarsened(5.0, 2.0).samples()
    points, blurred = transform_points(matrix, points), image.coarsened(3.5, 2.0)
    if (seen := image.known(points) > 0.5).sum() < 1000:  # too little to tell a gain by
        return image
    found = sample(blurred.values[..., :1], blurred.grid, points[seen]).double()
    centre = transform_points(matrix, maps.centre)
    terms = _quadratics((points[seen] - centre) / _CRANIUM).double()
    columns = torch.nn.functional.pad(columns[seen], (0, 1), value=1).double()
    logs, mixture = terms.new_zeros(9, 1), 0 * found
    for _ in range(5):  # the mixture and the gain together, by Gauss and Newton's steps
        design = torch.cat([columns, mixture * terms], 1)
        fit = torch.linalg.pinv(design, rtol=1e-5) @ (found / (terms @ logs).exp())
        mixture, logs = columns @ fit[:-9], logs + fit[-9:].clamp(-1, 1)
    everywhere = _quadratics((image.points - centre) / _CRANIUM)
    gain = (everywhere @ logs.to(matrix)).clamp(*(terms @ logs).to(matrix).aminmax())
    return image._replace(values=image.values / torch.cat([gain, 0 * gain], -1).exp())
