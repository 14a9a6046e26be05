"""Labelling the tissues and structures of one scan."""

import os
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from torch import Tensor

from dwigeom import anatomy, models
from dwigeom.geometry import (
    Grid,
    sample,
)
from dwigeom.io import InputError, Scan, load
from dwigeom.io.atomic import PathLike
from dwigeom.io.coherence import with_sound_table
from dwigeom.io.errors import refuse_doubtful
from dwigeom.io.reading import lesion_of
from dwigeom.models import SegmentationNetwork
from dwigeom.models.grids import brain_positions
from dwigeom.models.segmentation.unet import StructureNetwork
from dwigeom.models.voxelwise import describe
from dwigeom.pairwise.checks import lack_of_brain
from dwigeom.pairwise.pose import is_slab, upright
from dwigeom.signal import smooth
from dwigeom.signal.downsampling import simplified
from dwigeom.signal.mask import masked, with_brain
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.familiarity import unfamiliar
from dwigeom.tasks.volumes import implausible, volumes_of

DEFAULT_MODEL = "unet"
_LEEWAY = 1.15  # how far a scan may lie beyond the training scans and be accepted


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The result of `segment`, on the scan's own grid.

    Attributes:
        scan: the scan, with the mask that was used.
        classes: the names of the labels 1, 2, …
        labels: (X, Y, Z) as uint8, and 0 outside the brain.
        probabilities: (X, Y, Z, classes) as float32, and 0 outside the brain. They rank voxels,
            and are not calibrated.
        structures: (X, Y, Z) as uint8 in FreeSurfer's numbering, if the network gives structures.
        five_tissues: likewise MRtrix's five-tissue image (X, Y, Z, 5), for tractography.
        doubts: a sentence for each reason to check the result by eye.
    """

    scan: Scan
    classes: tuple[str, ...]
    labels: np.ndarray = field(repr=False)
    probabilities: np.ndarray = field(repr=False)
    structures: np.ndarray | None = field(default=None, repr=False)
    five_tissues: np.ndarray | None = field(default=None, repr=False)
    doubts: tuple[str, ...] = ()

    @property
    def brain_mask(self) -> np.ndarray:
        """The brain that was found, with the fluid around it, as booleans (X, Y, Z)."""
        return self.labels > 0

    @cached_property
    def volumes(self) -> list[dict[str, Any]]:
        """For each structure, a dictionary of its `number`, `name`, volume in `ml`, and `seen_ml`.

        The last is what the scan holds of it. If that is not the whole, `ml` is None.
        """
        return [] if self.structures is None else volumes_of(self.structures, self.scan)


def _probabilities(network: SegmentationNetwork, scan: Scan, blur: float) -> Tensor:
    """Return the network's probabilities (P, classes) at the voxels of the scan's mask.

    A larger voxel than the network's gets the mean of those around it, out to `blur` times the
    width by which it is larger. More blur repeats better between scans, and loses thin folds.
    """
    grid = network.grid(scan)
    samples = network.features(network.resampled(scan, grid))
    near = torch.max_pool3d(samples.index[None].float(), 3, 1, 1)[0] > 0
    dense = network.predict(samples, near).float()
    if (growth := np.prod(scan.voxel_size) ** (2 / 3) - network.voxel_size**2) > 0:
        dense = smooth(dense, grid, blur * growth**0.5)
    shares = sample(dense, grid, dense.new_tensor(brain_positions(scan))) + 1e-12
    return shares / shares.sum(1, keepdim=True)


def _solid(found: Tensor, scan: Scan) -> Tensor:
    """Close the holes of a brain that is `found` (P,) in a scan's mask, and drop small islands."""
    from scipy import ndimage  # slow to import

    brain = scan.brain
    brain[scan.mask] = found.numpy(force=True)
    if not brain.any():
        raise InputError(f"{scan.name}: no adult human brain was found in it; check its mask")
    parts = ndimage.label(brain)[0]
    sizes = np.bincount(parts[brain])
    brain = ndimage.binary_fill_holes((sizes > 0.05 * sizes.max())[parts])
    return found.new_tensor(brain[scan.mask])


def _structures(shares: Tensor, scan: Scan) -> list[Tensor]:
    """Return the four volumes of a `Segmentation`, from the `shares` of the structures."""
    # Beyond the network's grid all classes are equally likely, and nothing is brain.
    brain = _solid((shares[:, 0] < 0.5) & (shares.amax(1) > shares.amin(1)), scan)
    shares[:, 0] = 0
    shares = brain[:, None] * shares / shares.sum(1, keepdim=True)
    shares[:, 0] = ~brain
    labels, numbers = anatomy.largest(shares)
    return [labels, anatomy.tissue_shares(shares)[:, 1:], numbers, anatomy.five_tissues(shares)]


def segment(
    scan: Scan | PathLike,
    *,
    model: SegmentationNetwork | PathLike = DEFAULT_MODEL,
    lesion: np.ndarray | PathLike | None = None,
    allow_doubtful: bool = False,
    device: torch.device | str | None = None,
) -> Segmentation:
    """Label a raw scan's brain: 1 CSF, 2 subcortical, 3 white and 4 grey matter, and structures.

    The head may lie in any pose. A scan without a mask has one estimated. One that is no adult's
    brain, or is unlike the scans that the network was trained on, raises `InputError`.

    Args:
        scan: a scan, or the path of one.
        model: a network, or what `models.load` takes. One of your own gives its own classes. Only
            `unet` and `tensor-unet` give structures, and leave out what in a mask is not brain.
        lesion: a mask, as an array or a path, of what is to be the fifth tissue.
        allow_doubtful: label such a scan all the same, with an `InputWarning`.
        device: by default CUDA if there is one, else the CPU.

    Returns:
        Labels (X, Y, Z), probabilities (X, Y, Z, classes) and any structures, on the scan's grid.
    """
    device = choose_device(device)
    network = models.load(model) if isinstance(model, str | os.PathLike) else model
    if not isinstance(network, SegmentationNetwork):
        raise InputError(
            f"{type(network).__name__} is not a network that segments scans; for one that was "
            "trained on a study's table, use predict"
        )
    network = deepcopy(network).to(device).eval()
    given = with_sound_table(scan) if isinstance(scan, Scan) else load(scan)
    doubts: list[str] = []

    def check(found: Iterable[str]) -> None:
        refuse_doubtful(given.name, found := list(found), allow_doubtful)
        doubts.extend(found)

    # One order of the axes for all files, so that not even rounding depends on how they are stored.
    order = io_orientation(given.affine)
    affine = given.affine @ inv_ornt_aff(order, given.data.shape)
    mask = None if given.mask is None else apply_orientation(given.mask, order)
    scan = replace(given, data=apply_orientation(given.data, order), affine=affine, mask=mask)
    # A network of structures finds the brain within any mask.
    scan = masked(scan)[0] if isinstance(network, StructureNetwork) else with_brain(scan)
    check([*lack_of_brain(scan), *unfamiliar(network, describe(network, scan), _LEEWAY)])
    if isinstance(network, StructureNetwork):
        if given.mask is None:  # an estimate may cut into the brain, so look a little beyond it
            near = smooth(torch.tensor(scan.brain), Grid.of(scan), 4.0) > 0.1
            scan = replace(scan, mask=near.numpy() | scan.brain)
        simple = simplified(scan, network.shells(scan)[0])
        motion, fit = upright(simple, network.template_scan(), device)
        check(["it is unlike any human brain"] * (fit is None and not is_slab(simple)))
        classes: tuple[str, ...] = anatomy.TISSUES
        found = _structures(_probabilities(network, simple.moved(motion), blur=0.65), scan)
    else:
        shares = _probabilities(network, scan, blur=0.5)
        classes, found = network.classes, [shares.argmax(1).byte() + 1, shares]

    def as_stored(values: np.ndarray) -> np.ndarray:
        volume = np.zeros(given.data.shape[:3] + values.shape[1:], values.dtype)
        apply_orientation(volume, order)[scan.brain] = values  # through a view
        return volume

    given = replace(given, mask=as_stored(scan.brain[scan.brain]), warnings=scan.warnings)
    volumes: Any = [as_stored(values.numpy(force=True)) for values in found]
    result = Segmentation(given, classes, *volumes)
    if (marked := lesion_of(lesion, given)) is not None:
        if result.five_tissues is None:
            raise InputError(f"{network.name} gives no five tissues, so leave the lesion out")
        result.five_tissues[marked] = 0, 0, 0, 0, 1
    if result.volumes:
        length = max(describe(network, scan)["extent of the brain in mm"])
        check(implausible(result.volumes, length))
    return replace(result, doubts=tuple(doubts)) if doubts else result
