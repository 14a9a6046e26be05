"""Labelling the tissues of one scan."""

import os
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from nibabel import orientations
from nibabel.affines import apply_affine

from dwigeom import models
from dwigeom.geometry import Grid, sample
from dwigeom.io import InputError, Scan, load
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import warn
from dwigeom.models import SegmentationNetwork
from dwigeom.models.segmentation.base import describe, network_scan
from dwigeom.signal import smooth
from dwigeom.signal.mask import masked
from dwigeom.tasks.devices import choose_device

DEFAULT_MODEL = "se3-small"
_LEEWAY = 1.15  # how far a scan may lie beyond the training scans without a warning


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The result of `segment`, on the scan's own grid.

    Attributes:
        scan: the scan, with the mask that was used.
        classes: the names of the labels 1, 2, …
        labels: (X, Y, Z) as uint8, and 0 outside the mask.
        probabilities: (X, Y, Z, classes) as float32, and 0 outside the mask. They rank voxels, and
            are not calibrated.
    """

    scan: Scan
    classes: tuple[str, ...]
    labels: np.ndarray = field(repr=False)
    probabilities: np.ndarray = field(repr=False)


def _warn_if_unfamiliar(model: SegmentationNetwork, scan: Scan) -> None:
    ranges = model.provenance.get("ranges", {})
    for fact, values in describe(model, scan).items():
        low, high = ranges.get(fact, (0, np.inf))
        if odd := [value for value in values if not low / _LEEWAY <= value <= high * _LEEWAY]:
            warn(
                f"{scan.name}: its {fact} is {odd[0]:.4g}, but {model.name} was trained on "
                f"{low:.4g} to {high:.4g}; check the result by eye"
            )


def segment(
    scan: Scan | PathLike,
    *,
    model: SegmentationNetwork | PathLike = DEFAULT_MODEL,
    device: torch.device | str | None = None,
) -> Segmentation:
    """Label each voxel of a raw scan: 1 CSF, 2 subcortical, 3 white and 4 grey matter.

    A scan without a mask has one estimated. An `InputWarning` says when the scan is unlike those
    that the network was trained on.

    Args:
        scan: a scan, or the path of one.
        model: a network, or what `models.load` takes. One of your own gives its own classes.
        device: by default CUDA if there is one, else the CPU.
    """
    device = choose_device(device)
    network = models.load(model) if isinstance(model, str | os.PathLike) else model
    if not isinstance(network, SegmentationNetwork):
        raise InputError(f"{network.name} registers scans, and cannot segment one")
    network = deepcopy(network).to(device).eval()
    given = scan if isinstance(scan, Scan) else load(scan)

    # One order of the axes for all files, so that not even rounding depends on how they are stored.
    order = orientations.io_orientation(given.affine)
    scan, brain = masked(
        replace(
            given,
            data=orientations.apply_orientation(given.data, order),
            affine=given.affine @ orientations.inv_ornt_aff(order, given.data.shape[:3]),
            mask=None if given.mask is None else orientations.apply_orientation(given.mask, order),
        )
    )
    _warn_if_unfamiliar(network, scan)
    seen = network_scan(network, scan, device)
    samples = network.features(seen)
    near = torch.nn.functional.max_pool3d((samples.rows > 0)[None].float(), 3, 1, 1)[0] > 0
    dense = network.predict(samples, near)
    points = dense.new_tensor(apply_affine(scan.affine, np.argwhere(brain)))
    grid = Grid(dense.shape, seen.affine)
    # A larger voxel than the network's gets the mean of those that it covers.
    growth = max(np.prod(scan.voxel_size) ** (2 / 3) - network.voxel_size**2, 0)
    shares = sample(smooth(dense, grid, growth**0.5 / 2), grid, points) + 1e-12
    probabilities = np.zeros((*brain.shape, len(network.classes)), np.float32)
    probabilities[brain] = (shares / shares.sum(1, keepdim=True)).numpy(force=True)
    labels = (brain * (probabilities.argmax(-1) + 1)).astype(np.uint8)

    back = orientations.ornt_transform(orientations.axcodes2ornt("RAS"), order)
    brain, labels, probabilities = (
        np.ascontiguousarray(orientations.apply_orientation(volume, back))
        for volume in (brain, labels, probabilities)
    )
    return Segmentation(replace(given, mask=brain), network.classes, labels, probabilities)
