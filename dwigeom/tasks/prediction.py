"""`predict`: running a trained network on one scan."""

import os
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dwigeom import models
from dwigeom.io import InputError, Scan, load, save_image
from dwigeom.io.atomic import PathLike, staged
from dwigeom.io.coherence import with_sound_table
from dwigeom.io.errors import refuse_doubtful, warn
from dwigeom.io.gradients import axes_of
from dwigeom.io.images import WRITTEN, stem
from dwigeom.models.study import Inputs, StudyUNet
from dwigeom.pairwise.pose import upright
from dwigeom.signal.attenuation import nearest_shells
from dwigeom.signal.downsampling import simplified
from dwigeom.signal.mask import with_brain
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.familiarity import Ranges, unfamiliar
from dwigeom.tasks.segmentation import DEFAULT_MODEL, segment


@dataclass(frozen=True, eq=False)
class Prediction:
    """The result of `predict`, on the scan's own grid.

    Attributes:
        values: (X, Y, Z) for classes or a single map, and else (X, Y, Z, K). They have the
            numbers, units and convention of the training target, and are 0 outside `mask`.
        affine: the scan's, (4, 4).
        mask: the brain (X, Y, Z), as it was given or estimated.
        names: those of the masks or the maps, in the order of their volumes; otherwise none.
        holds: what the values are, as `save_image` marks it: "labels", or "fod mrtrix".
    """

    values: np.ndarray = field(repr=False)
    affine: np.ndarray = field(repr=False)
    mask: np.ndarray = field(repr=False)
    names: tuple[str, ...]
    holds: str

    def save(self, path: PathLike) -> None:
        """Write the values, all at once.

        Args:
            path: an image. For masks or maps, a name with no ending is a folder, which gets
                NAME.nii.gz for each.
        """
        files = files_of(Path(path), self.names)
        volumes = self.values.T if files[1:] else [self.values.T]
        with staged(files[0].parent) as scratch:
            for file, volume in zip(files, volumes, strict=True):
                save_image(scratch / file.name, volume.T, self.affine, holds=self.holds)


def files_of(path: Path, names: tuple[str, ...]) -> list[Path]:
    """Return the files that `Prediction.save` writes, if a folder could take these `names`."""
    if path.suffix or not names:
        stem(path, WRITTEN)
        return [path]
    return [path / Path(f"{name}.nii.gz").name for name in names]


@cache
def _template() -> Scan:
    segmenter: Any = models.load(DEFAULT_MODEL)
    return segmenter.template_scan()


def prepared(
    network: StudyUNet, scan: Scan, allow_doubtful: bool
) -> tuple[Inputs, np.ndarray, Ranges]:
    """Return a masked scan's inputs, the rotation that it was given, and its facts."""
    simple = simplified(scan, nearest_shells(scan, [1000])[0])
    template = _template() if network.upright else None
    motion, fit = upright(simple, template, network.like.device, tilted=True)
    if template and fit is None:
        warn(
            f"{scan.name}: is no whole adult brain, so the network is not told where its voxels lie"
        )
    facts = {
        "match to a whole adult brain (1 or 0)": [float(fit is not None)],
        "voxel size in mm": [float(np.cbrt(np.prod(scan.voxel_size)))],
    }
    for number, shell in enumerate(nearest_shells(scan, network.bvals), 1):
        facts[f"b-value on shell {number}"] = [shell.b]
        facts[f"number of directions on shell {number}"] = [len(shell.volumes)]
    refuse_doubtful(scan.name, [*unfamiliar(network, facts, network.kind.leeway)], allow_doubtful)
    to_template = None if fit is None else np.linalg.inv(motion @ fit)
    inputs = network.features(scan.moved(motion), simple.moved(motion), to_template)
    return inputs, motion[:3, :3], facts


def predict(
    scan: Scan | PathLike,
    model: models.Network | PathLike,
    *,
    allow_doubtful: bool = False,
    device: torch.device | str | None = None,
    **reading: Any,
) -> Prediction:
    """Run a network that was trained on a study, or one that segments, on a raw scan.

    The head may lie in any pose. A scan whose b-values, directions or voxels are unlike those of
    the training scans raises `InputError`.

    Args:
        scan: a scan, or the path of one. Given a path, a large scan leaves memory sooner.
        model: a network, or what `models.load` takes, such as a run's folder.
        allow_doubtful: answer for such a scan all the same, with an `InputWarning`.
        device: by default CUDA if there is one, else the CPU.
        **reading: with a path, the `mask`, the table and the other options of `load`.

    Returns:
        The values on the scan's own grid. Its `save` writes them.
    """
    network: Any = models.load(model) if isinstance(model, str | os.PathLike) else model
    if not isinstance(network, StudyUNet | models.SegmentationNetwork):
        raise InputError(f"{getattr(network, 'name', model)} gives no answer for one scan's voxels")
    if isinstance(scan, Scan) and reading:
        raise InputError(f"{scan.name}: is read already, so give {', '.join(reading)} to `load`")
    scan = with_sound_table(scan) if isinstance(scan, Scan) else load(scan, **reading)
    if not isinstance(network, StudyUNet):
        found = segment(scan, model=network, allow_doubtful=allow_doubtful, device=device)
        return Prediction(found.labels, scan.affine, found.brain_mask, (), "labels")
    if not (kind := network.kind).names:
        raise InputError(f"this {network.name} has no outputs; `train` gives it some")
    network, scan = deepcopy(network).to(choose_device(device)).eval(), with_brain(scan)
    inputs, rotation, _ = prepared(network, scan, allow_doubtful)
    affine, mask = scan.affine, scan.brain
    del scan  # which may be most of the memory
    axes = torch.from_numpy(rotation @ axes_of(kind.convention or "", affine))
    found = network.predict(inputs, axes).numpy()
    values = np.zeros((*mask.shape, found.shape[1]), found.dtype, "F")
    values[mask] = found
    holds = f"{kind.holds} {kind.convention or ''}".strip()
    return Prediction(
        values if found.shape[1] > 1 else values[..., 0], affine, mask, kind.volumes, holds
    )
