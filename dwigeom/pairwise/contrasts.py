"""What the optimiser sees of a pair in which one is a 3-D image, of an unknown contrast.

One of the two gives several maps, in which the tissues differ in several ways. Where the pair is
aligned, some mixture of those maps looks like the other image: `features.unexplained` scores that.
The maps cover the brain alone, so the image may keep its skull.
"""

from dataclasses import replace

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import Image, Scan
from dwigeom.pairwise.features import Features, Lesions, check_size
from dwigeom.signal import smooth
from dwigeom.signal.attenuation import nearest_shells
from dwigeom.signal.downsampling import to_order_two
from dwigeom.signal.intensity import tissue_levels, without_spikes

_FINEST = 1.5  # mm: finer voxels are averaged, since no level could use them
_RIM, _MARGIN = 3.0, 12.0  # mm around the mask that count, and that are kept
_HEAD = 2.4e6  # mm³: more than any brain
_CRANIUM = 95.0  # mm: the radius of a ball that holds a brain


def _cropped(values: Tensor, given: Scan | Image, lesion: np.ndarray | None) -> Features:
    """Return `values` (X, Y, Z, C) around the mask, on voxels that are no finer than needed."""
    view, mask = Grid(values.shape, given.affine), given.brain
    check_size(given.name, mask, given.affine)
    spans = (np.flatnonzero(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1)))
    margins = np.ceil(_MARGIN / view.spacing).astype(int)
    box = tuple(slice(max(x[0] - m, 0), x[-1] + m + 1) for x, m in zip(spans, margins, strict=True))
    affine = view.affine.copy()
    affine[:3, 3] = apply_affine(affine, [part.start for part in box])
    fine = Grid(mask[box].shape, affine)
    grid = fine.respaced(np.maximum(fine.spacing, _FINEST))
    blur = np.sqrt(max(_FINEST**2 - fine.spacing.min() ** 2, 0) / 12)

    def coarse(volume: Tensor | np.ndarray) -> Tensor:
        part = volume[box] if isinstance(volume, Tensor) else values.new_tensor(volume[box].copy())
        return smooth(part, fine, blur, grid)

    return Features(
        coarse(values), coarse(mask), grid, view, None if lesion is None else coarse(lesion)
    )


def _scaled(image: Image, device: torch.device) -> Tensor:
    return torch.as_tensor(image.scaled() * image.mask, device=device)[..., None]


def _signals(scan: Scan, device: torch.device) -> Tensor:
    """Return b = 0, the mean signal and the anisotropy, against the tissue nearby."""
    scan = without_spikes(to_order_two(scan, nearest_shells(scan, [1000])[0].volumes))
    data = torch.tensor(scan.data, device=device).relu()
    b0, mean, spread = data[..., 0], data[..., 1:].mean(-1), data[..., 1:].std(-1)
    b0_level, level = tissue_levels(b0, mean, Grid(b0.shape, scan.affine))
    b0, mean = (b0 / b0_level).clamp_max(3), (mean / level).clamp_max(1.5)
    return torch.stack([b0, mean, (2 * spread / level).tanh()], -1)


def _maps(given: Scan | Image, lesion: np.ndarray | None, device: torch.device) -> Features:
    """Return a scan's signals and their products, or an image's ranges of brightness."""
    if isinstance(given, Scan):
        found = _cropped(_signals(given, device), given, lesion)
        values = _quadratics(found.values)
    else:
        found = _cropped(_scaled(given, device), given, lesion)
        values = (1 - (6 * found.values - torch.arange(1, 8, device=device)).abs()).relu()
    rim = smooth(found.brain, found.grid, _RIM) > 0.16
    return replace(found, values=values, brain=rim.to(values))


def _image(image: Image, lesion: np.ndarray | None, device: torch.device) -> Features:
    """Its `brain` only says where to search: the ball that holds the most of the head."""
    found = _cropped(_scaled(image, device), image, lesion)
    # A brain lies at least 4 mm inside a head, and at most 8 mm outside another brain.
    near = smooth(found.brain, found.grid, 8.0) > (0.7 if found.volume > _HEAD else 0.15)
    found = replace(found, values=torch.cat([found.values, near[..., None].to(found.values)], -1))
    points, centre = found.grid.points(dtype=found.brain.dtype, device=device), found.centre
    for _ in range(12):  # each step leaves more of the neck behind
        ball = replace(found, brain=found.brain * ((points - centre).norm(dim=-1) < _CRANIUM))
        centre = ball.centre
    return ball


def extract_contrasts(
    moving: Image, fixed: Scan | Image, lesions: Lesions, device: torch.device
) -> tuple[Features, Features]:
    """Return the image, and the maps that are to explain it. Both need masks."""
    return _image(moving, lesions[0], device), _maps(fixed, lesions[1], device)


def _quadratics(points: Tensor) -> Tensor:
    rows, columns = torch.triu_indices(3, 3, device=points.device)
    return torch.cat([points, points[..., rows] * points[..., columns]], -1)


def without_shading(image: Features, maps: Features, matrix: Tensor) -> Features:
    """Divide an aligned image by the smooth gain that its mixture of the maps leaves over.

    From the image alone a coil's shading could not be told from anatomy, such as FA's bright core.
    """
    _, points, columns = maps.blurred(5.0, 2.0).samples()
    points, blurred = transform_points(matrix, points), image.blurred(3.5, 2.0)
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
    everywhere = (image.grid.points_like(matrix) - centre) / _CRANIUM
    gain = (_quadratics(everywhere) @ logs.to(matrix)).clamp(*(terms @ logs).to(matrix).aminmax())
    return replace(image, values=image.values / torch.cat([gain, 0 * gain], -1).exp())
