"""A brain mask from the scan alone."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from dwigeom.io import Image, InputError, Scan
from dwigeom.io.errors import warn

_MOST_LITRES = 200
_DARK, _LOOSE = 0.1, 0.15  # shares of a mask: that is dark at b = 0, and that lies beyond the brain


def _otsu(values: np.ndarray) -> float:
    """Return the threshold with the largest variance between its two classes."""
    ordered = np.sort(values, axis=None).astype(float)
    below = np.arange(1, len(ordered))
    between = np.cumsum(ordered - ordered.mean())[:-1] ** 2 / (below * below[::-1])
    return float(ordered[between.argmax()])


def _bias_field(image: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Fit a quadratic to the log intensity of `tissue`, and hold it within its range there."""
    axes = [np.ones(1), *np.ix_(*(np.linspace(-1, 1, size) for size in image.shape))]
    terms = [a * b for a, b in combinations_with_replacement(axes, 2)]
    design = np.stack([np.broadcast_to(term, image.shape)[tissue] for term in terms], 1)
    weights = np.linalg.lstsq(design.T @ design, design.T @ np.log(image[tissue]), rcond=None)[0]
    field, fitted = sum(map(np.multiply, weights, terms)), design @ weights
    return np.exp(np.clip(field, fitted.min(), fitted.max()))


def brain_mask(scan: Scan) -> np.ndarray:
    """Estimate the brain, whatever mask the scan already has.

    Diffusion weighting darkens the scalp and the eyes, so the mean of the lowest shell is
    thresholded. A receive coil can make the middle of the brain darker than any one threshold
    allows, so a smooth bias field is fitted and divided out in turn with the thresholding. Fat
    and noise can be as bright as the brain, but the weighting hardly darkens them.

    Args:
        scan: a scan of a head, or of a slab of one.

    Returns:
        Booleans (X, Y, Z).
    """
    from scipy import ndimage  # slow to import, and not needed when a mask is given

    # The lengths below suit an adult's head, so a far smaller view is taken as one of 200 mm.
    view = max(scan.data.shape[:3] * scan.voxel_size)
    spacing = scan.voxel_size * (200 / view if view < 120 else 1)

    def grow(region: np.ndarray, mm: float) -> np.ndarray:
        return ndimage.distance_transform_edt(~region, sampling=spacing) <= mm

    def shrink(region: np.ndarray, mm: float) -> np.ndarray:
        return region if region.all() else ~grow(~region, mm)

    def largest(region: np.ndarray) -> np.ndarray:
        labels, count = ndimage.label(region)
        if count == 0:
            raise InputError(f"{scan.name}: no brain stands out from the background; give a mask")
        return labels == np.bincount(labels[region]).argmax()

    shell = next((shell for shell in scan.shells if shell.b >= 500), scan.shells[-1])
    mean = sum(scan.data[..., volume].clip(0) / len(shell.volumes) for volume in shell.volumes)
    image, b0 = (ndimage.gaussian_filter(x, 1 / spacing) for x in (mean, scan.b0.clip(0)))
    tissue = largest(image > _otsu(np.sqrt(image)) ** 2)
    decay = np.log((b0 + 1e-20) / (image + 1e-20))
    watery = decay > 0.4 * np.median(decay[tissue]) - 0.01
    for _ in range(3):
        # The field is fitted to the bulk alone, or it would follow a leak into the face.
        inner = ndimage.minimum_filter(
            tissue, 2 * (3.5 / spacing).round().astype(int) + 1, mode="nearest"
        )
        flat = image / _bias_field(image, largest(inner) if inner.any() else tissue)
        floor = np.median(flat[~tissue]) if not tissue.all() else 0
        tissue = largest(watery & (flat > floor + 0.5 * (1 - floor)))
    # Opening cuts the bridges to scalp and eyes; closing takes in the sulci.
    opened = grow(largest(shrink(tissue, 5.0)), 7.0) & tissue
    brain = shrink(grow(opened, 6.0), 5.0)
    # Filling slice by slice also closes ventricles that the edge of a slab cuts open.
    cross = ndimage.generate_binary_structure(2, 1)
    fills = [ndimage.binary_fill_holes(brain, np.expand_dims(cross, axis)) for axis in range(3)]
    return np.any(fills, 0)


def masked(scan: Scan) -> tuple[Scan, np.ndarray]:
    """Return the scan with a mask, estimated if it had none, and that mask."""
    mask = brain_mask(scan) if scan.mask is None else scan.mask
    for volumes in (scan.b0_volumes, np.flatnonzero(scan.bvals)):
        if not any((scan.data[..., n][mask] > 0).any() for n in volumes):
            raise InputError(f"{scan.name}: has no signal inside its mask")
    _check_box(scan, mask)
    return scan if mask is scan.mask else replace(scan, mask=mask), mask


def with_brain(scan: Scan) -> Scan:
    """Do as `masked` does, and cut a given mask back to the brain if it takes in the skull."""
    found, mask = masked(scan)
    if scan.mask is None:
        return found
    b0 = scan.b0[mask]
    dark = b0 < 0.3 * np.percentile(b0, 75)
    if dark.mean() < _DARK:  # which spares most scans the estimate
        return scan
    try:
        brain = mask & brain_mask(scan)
    except InputError:
        return scan
    beyond = ~brain[mask]
    if not _LOOSE <= beyond.mean() < 1 or dark[beyond].mean() < 0.4:
        return scan
    said = (
        f"{scan.name}: {beyond.mean():.0%} of its mask is skull, scalp or air; "
        "using only the brain within it"
    )
    warn(said)
    return replace(scan, mask=brain, warnings=(*scan.warnings, said))


def _check_box(given: Scan | Image, mask: np.ndarray) -> None:
    """Work is done on grids of fixed spacing, so its cost follows the brain's size in mm."""
    spans = [np.ptp(np.flatnonzero(mask.any(others))) + 1 for others in ((1, 2), (0, 2), (0, 1))]
    if np.prod(given.voxel_size * spans + 30) > _MOST_LITRES * 1e6:
        raise InputError(
            f"{given.name}: the box around its brain is beyond the limit of {_MOST_LITRES} litres; "
            "check the mask, and that the voxel size is in mm"
        )


def with_head(image: Image) -> Image:
    """Return an image with a mask. If it had none, that is all but the air, and may be a head."""
    from scipy import ndimage  # slow to import

    mask = image.mask
    if mask is None:
        low, high = np.percentile(image.data, [1, 99.5])
        mask = ndimage.uniform_filter(image.data, 3) > low + 0.06 * (high - low)
        mask = ndimage.binary_fill_holes(mask)
    if not mask.any() or np.ptp(image.data[mask]) == 0:
        raise InputError(f"{image.name}: has no contrast to align by")
    _check_box(image, mask)
    return replace(image, mask=mask)
