"""Registering one scan to another, and what comes of it."""

import json
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dwigeom import __version__, models
from dwigeom.geometry import Grid
from dwigeom.io import Image, InputError, Scan, save_image, save_itk_warp
from dwigeom.io.atomic import PathLike, staged
from dwigeom.io.coherence import with_sound_table
from dwigeom.io.errors import recording, refuse_doubtful, warn
from dwigeom.io.header import HUGE
from dwigeom.io.reading import lesion_of, load_any
from dwigeom.io.sidecars import check_tables_are_free
from dwigeom.io.transforms import is_sheared
from dwigeom.models.registration.base import network_flows
from dwigeom.pairwise.checks import doubts, lack_of_brain
from dwigeom.pairwise.schedule import Alignment, align
from dwigeom.signal import smooth
from dwigeom.signal.mask import with_brain, with_head
from dwigeom.tasks.application import move_scan
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.scores import Scorer
from dwigeom.warp import Deformation, resample, resample_scan
from dwigeom.warp.chain import Chain
from dwigeom.warp.lifted import Carry, MeanFlow, carry_scan, lifted, then_affine
from dwigeom.warp.resampling import averaging

METRICS_FORMAT = 1
_LARGE = 0.25  # GB, before compression: beyond it a scan does not take on an image's finer voxels
TRANSFORMS = ("rigid", "affine", "nonlinear")


@dataclass(frozen=True, eq=False)
class Registration:
    """The result of `register`. Its larger parts are computed when first asked for.

    They are on the CPU, whichever device found them.

    Attributes:
        moving: the moving scan or image, with the mask that was used.
        fixed: the fixed one, likewise.
        transform: "rigid", "affine" or "nonlinear".
        model: the name of the network that made the nonlinear part, if one did.
        seconds: how long the alignment took, without reading, resampling or writing.
        whole_flow: whether `warped` goes through the network's flow on Ω.
        warnings: what was said about the inputs.
    """

    moving: Scan | Image
    fixed: Scan | Image
    transform: str
    model: str | None
    seconds: float
    _alignment: Alignment = field(repr=False)
    whole_flow: bool = False
    warnings: tuple[str, ...] = ()

    @property
    def matrix(self) -> np.ndarray:
        """The rigid or affine part, 4 × 4, from fixed to moving world millimetres."""
        return self._alignment.matrix.double().numpy(force=True)

    def _sampled(self, mapping: Callable[[Tensor], Tensor], grid: Grid) -> Deformation:
        return Deformation(mapping(grid.points_like(self._alignment.matrix)), grid)

    @cached_property
    def _deformation(self) -> Deformation:
        """The pull-back on the device, where a scan is resampled and scored."""
        return self._sampled(self._alignment.pull, Grid.of(self.fixed))

    @cached_property
    def deformation(self) -> Deformation:
        """The whole pull-back, on the fixed grid. It brings moving images to the fixed scan."""
        return _on_cpu(self._deformation)

    @cached_property
    def inverse(self) -> Deformation:
        """Its inverse, on the moving grid. It brings fixed images to the moving scan."""
        return _on_cpu(self._sampled(self._alignment.push, Grid.of(self.moving)))

    @property
    def carry(self) -> Carry:
        """The pull-back of Ω, as a function from fixed points and directions (P, 3) to moving ones.

        It is a steerable network's whole flow. Any other warp turns directions by its Jacobian.
        Its results are on the device of its arguments.
        """
        flows, matrix = self._alignment.flows, self._alignment.matrix
        if flows and isinstance(flows[0], MeanFlow):
            on_device = then_affine(flows[0].whole, matrix)
        else:
            on_device = lifted(self._deformation)

        def carry(points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
            ends, turned = on_device(points.to(matrix.device), directions.to(matrix.device))
            return ends.to(points.device), turned.to(points.device)

        return carry

    @cached_property
    def warped(self) -> Scan | Image:
        """The moving scan on the fixed grid, reoriented, with its own table turned to match.

        A scan that would take over 0.25 GB on the finer grid of a 3-D image keeps its voxel size.
        """
        moving, deformation = self.moving, self._deformation
        if isinstance(moving, Image):
            values = deformation.positions.new_tensor(moving.data)
            own = Grid.of(moving)
            blur = averaging(own, deformation.grid, self._alignment.matrix[:3, :3])
            values = resample(smooth(values, own, blur) if blur.any() else values, own, deformation)
            return Image(values.numpy(force=True), self.fixed.affine, name=moving.name)
        if self.whole_flow:
            return carry_scan(moving, self.carry, deformation)
        if grid := _coarser(moving, self.fixed):
            deformation = self._sampled(self._alignment.pull, grid)
        return resample_scan(moving, deformation)

    @cached_property
    def scorer(self) -> Scorer:
        """What gives `before` and `after` in `metrics`, for any pull-back between the two scans."""
        return Scorer(self.moving, self.fixed, self._alignment.matrix.device)

    @cached_property
    def metrics(self) -> dict[str, Any]:
        """What `metrics.json` holds. `before` and `after` are as in `score_deformation`."""
        doubts = self._alignment.doubts
        return {
            "format": METRICS_FORMAT,
            "dwigeom": __version__,
            "moving": self.moving.name,
            "fixed": self.fixed.name,
            "transform": self.transform,
            "model": self.model,
            "seconds": self.seconds,
            "before": self.scorer(self._sampled(torch.clone, Grid.of(self.fixed))),
            "after": self.scorer(self._deformation),
            "matrix": self.matrix.tolist(),
            "losses": self._alignment.losses,
            "notes": self._alignment.notes,
            "warnings": [*self.warnings, *doubts],
            "doubts": doubts,
            "verdict": "doubtful" if doubts else "good",
        }

    def _save_warped(self, path: Path) -> None:
        moving, deformation = self.moving, self._deformation
        plain = isinstance(self.fixed, Scan) and not self.whole_flow
        if plain and isinstance(moving, Scan) and _gigabytes(moving, deformation.grid.shape) > HUGE:
            move_scan(moving, Chain([deformation], deformation.grid), path)  # never held whole
        else:
            self.warped.save(path)

    def save(self, folder: PathLike) -> None:
        """Write what `dwigeom register` writes, but for the report.

        Args:
            folder: where to. Old files are replaced.
        """
        if isinstance(self.moving, Scan):
            check_tables_are_free(Path(folder, "warped.nii.gz"))
        # Compression leaves Python free, so each file is written while the next is computed.
        with staged(folder) as scratch, ThreadPoolExecutor(2) as pool:
            pull, affine = self.deformation, self.fixed.affine
            volumes = pull.determinant().float().numpy()
            writes = [
                pool.submit(save_image, scratch / "jacobian.nii.gz", volumes, affine),
                pool.submit(self._save_warped, scratch / "warped.nii.gz"),
                pool.submit(pull.save, scratch / "deformation.nii.gz"),
                pool.submit(
                    save_itk_warp, scratch / "itk_warp.nii.gz", pull.positions.numpy(), affine
                ),
                pool.submit(self.inverse.save, scratch / "inverse_deformation.nii.gz"),
            ]
            (scratch / "metrics.json").write_text(json.dumps(self.metrics, indent=2) + "\n")
            for write in writes:
                write.result()


def _on_cpu(deformation: Deformation) -> Deformation:
    return Deformation(deformation.positions.detach().cpu(), deformation.grid)


def _gigabytes(scan: Scan, shape: tuple[int, ...]) -> float:
    return 4e-9 * math.prod(shape[:3]) * len(scan.bvals)


def _coarser(moving: Scan, fixed: Scan | Image) -> Grid | None:
    """Return the fixed view in voxels of the scan's size, if the fixed grid would enlarge it."""
    size = round(float(moving.voxel_size.min()), 2)
    finer = isinstance(fixed, Image) and np.prod(fixed.voxel_size) < 0.9 * size**3
    if finer and _gigabytes(moving, fixed.data.shape) > _LARGE:
        return Grid.of(fixed).respaced(size)
    return None


def _image_notes(moving: Scan | Image, fixed: Scan | Image) -> list[str]:
    notes = [
        f"The {role} file is a 3-D image, so its contrast guided the alignment, and no fibres did."
        for role, given in (("moving", moving), ("fixed", fixed))
        if isinstance(given, Image)
    ]
    if isinstance(moving, Scan) and isinstance(fixed, Image):
        size = f"On that image's grid the scan takes {_gigabytes(moving, fixed.data.shape):.2g} GB"
        if grid := _coarser(moving, fixed):
            size += (
                f", so it keeps voxels of {grid.spacing[0]:g} mm; `dwigeom apply` writes it in full"
            )
        notes.append(f"{size}.")
    return notes


def _masked(given: Scan | Image) -> Scan | Image:
    return with_head(given) if isinstance(given, Image) else with_brain(with_sound_table(given))


def register(
    moving: Scan | Image | PathLike,
    fixed: Scan | Image | PathLike,
    *,
    transform: str = "nonlinear",
    model: models.RegistrationNetwork | PathLike | None = None,
    refine: bool = False,
    whole_flow: bool = False,
    stiffness: float = 1.0,
    fast: bool = False,
    moving_lesion: np.ndarray | PathLike | None = None,
    fixed_lesion: np.ndarray | PathLike | None = None,
    allow_doubtful: bool = False,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Registration:
    """Align `moving` to `fixed`: rigidly from any pose, then affinely, then diffeomorphically.

    The scans may differ in grid, directions and b-values. Between two adults, the deep
    structures that `segment` would find guide the warp too. On a CPU the result is the same on
    every run; a GPU sums gradients in no fixed order, so its results differ a little. A scan
    without a mask has one estimated. A result that seems to have failed raises `InputError`.

    Args:
        moving: a scan, or a 3-D image of any contrast, with or without its skull; or a path.
        fixed: likewise.
        transform: the last stage to run: "rigid", "affine" or "nonlinear".
        model: a network to predict the nonlinear stage instead, or what `models.load` takes.
        refine: hand the network's flow to the optimiser as its start.
        whole_flow: warp the scan by a steerable network's flow on Ω, which says itself which
            direction to read. Otherwise the flow's mean moves it, and the Jacobian turns it.
        stiffness: scales the penalty on a rough warp. Raise it for a smoother one.
        fast: leave out the finest level and the deep structures, which then align less well.
        moving_lesion: a region that is to pull on nothing, and only follows its surroundings: a
            mask on the scan's grid, or the path of one on any grid.
        fixed_lesion: likewise.
        allow_doubtful: return such a result, with an `InputWarning`.
        device: by default CUDA if there is one, else the CPU.
        progress: show a progress bar.

    Returns:
        The transform in both directions, the warped scan on the fixed grid, and their scores.
    """
    if transform not in TRANSFORMS:
        raise InputError(f"transform must be one of {', '.join(TRANSFORMS)}, not {transform!r}")
    if not 0 < stiffness < math.inf:
        raise InputError(f"stiffness must be a positive number, not {stiffness}")
    if model is None:
        if refine:
            raise InputError("refine starts from a network's warp, so it needs a model")
    elif transform != "nonlinear" or (stiffness != 1 and not refine):
        raise InputError("a model predicts a nonlinear warp; leave out transform and stiffness")
    elif moving_lesion is not None or fixed_lesion is not None:
        raise InputError("a network cannot leave a lesion out; leave out the model")
    device = choose_device(device)
    network = models.load(model) if isinstance(model, str | os.PathLike) else model
    if not isinstance(network, models.RegistrationNetwork | None):
        raise InputError(
            f"{type(network).__name__} is not a network that registers scans; see `models.load`"
        )
    if whole_flow and (refine or not (network and network.has_whole_flow)):
        raise InputError("only a steerable model has a flow on Ω, and refining it keeps none")
    given = [x if isinstance(x, Scan | Image) else load_any(x) for x in (moving, fixed)]
    for one in given:
        if network and isinstance(one, Image):
            raise InputError(
                f"{one.name}: is a 3-D image, but {network.name} needs diffusion scans"
            )
    start = time.perf_counter()
    with ThreadPoolExecutor(2) as pool:  # SciPy works on one core
        moving, fixed = pool.map(_masked, given)
        lacks = list(pool.map(lack_of_brain, (moving, fixed)))
    for one, lack in zip((moving, fixed), lacks, strict=True):
        refuse_doubtful(one.name, lack, allow_doubtful)
    with recording() as own:
        lesions = lesion_of(moving_lesion, moving), lesion_of(fixed_lesion, fixed)
        if is_sheared(fixed.affine):
            warn(f"{fixed.name}: its grid is sheared, so ANTs will not read the warp for ITK")
    said = tuple(dict.fromkeys([*moving.warnings, *fixed.warnings, *own]))
    scans: tuple[Any, Any] = moving, fixed
    predict = partial(network_flows, network, *scans) if network and refine else None
    last = "affine" if network and not refine else transform
    alignment = align(moving, fixed, last, stiffness, device, progress, predict, lesions, fast)
    alignment.notes += _image_notes(moving, fixed)
    if network:
        alignment.flows = alignment.flows or network_flows(network, *scans, alignment.matrix)
        alignment.notes += dict.fromkeys(note for scan in scans for note in network.notes(scan))
        if trained_on := network.provenance.get("data"):
            alignment.notes.append(f"{network.name} was trained on: {trained_on}.")
    name = network.name if network else None
    failures = [f"its registration failed: {x}" for x in doubts(moving, fixed, alignment)]
    refuse_doubtful(moving.name, failures, allow_doubtful)
    alignment.doubts = [*lacks[0], *lacks[1], *failures]
    seconds = time.perf_counter() - start
    return Registration(moving, fixed, transform, name, seconds, alignment, whole_flow, said)
