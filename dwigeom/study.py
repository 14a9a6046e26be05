"""Building the mean brain of a study, round by round, with all its state on disk.

A round aligns each scan to the last template, and then averages them in their mean shape. Round 0
only picks a scan to start from, and round 1 is affine.
"""

import json
import math
import os
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median, median_high, median_low
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.geometry import Grid, transform_points
from dwigeom.io import InputError, Scan, load, save_image
from dwigeom.io.atomic import PathLike, atomic, staged
from dwigeom.io.errors import refuse_doubtful
from dwigeom.io.gradients import B0_THRESHOLD
from dwigeom.io.header import check_shape
from dwigeom.io.images import stem
from dwigeom.io.ownership import REGISTRATION_FILES, checksum, own_folder, recorded, remove
from dwigeom.io.reading import scan_inputs
from dwigeom.io.sidecars import check_tables_are_free
from dwigeom.pairwise.averaging import MeanScan, grid_around, mean_shape
from dwigeom.pairwise.checks import lack_of_brain
from dwigeom.pairwise.schedule import Alignment
from dwigeom.signal.attenuation import usable_shells
from dwigeom.signal.mask import with_brain
from dwigeom.tasks.application import check_voxel_size
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.registration import Registration, register
from dwigeom.viz.report import save_report, save_template_report
from dwigeom.warp import Deformation

WORK_FORMAT = 2
_FILES = "template.nii.gz", "template.bval", "template.bvec", "mask.nii.gz", "report.html"


def names_of(paths: Sequence[PathLike]) -> list[str]:
    """Name each scan by its file or, if two files have one name, by its folders too."""
    stems = [Path(os.path.normpath(stem(path).absolute())) for path in paths]
    names = [path.name for path in stems]
    if len({name.lower() for name in names}) < len(names):
        common = os.path.commonpath([path.parent for path in stems])
        alike = len(set(names)) == 1
        names = ["_".join((p.parent if alike else p).relative_to(common).parts) for p in stems]
    taken = [name.lower() for name in (*names, *_FILES, "rounds", "", ".", "..")]
    for path, name in zip(paths, names, strict=True):
        if taken.count(name.lower()) > 1:
            raise InputError(f"{path}: is given twice, or its folder would take another's name")
    return names


@dataclass
class _Rounds:
    """A template in the making.

    Attributes:
        scans: each scan's file and mask, by its name.
        reading: the other arguments of `load`.
        work: the folder that holds the rounds.
        last: the number of the last round.
        voxel_size: in mm, or None for the median of the scans'.
    """

    scans: dict[str, tuple[PathLike, PathLike | None]]
    reading: dict[str, Any]
    work: Path
    last: int
    voxel_size: float | None
    device: torch.device
    allow_doubtful: bool

    @property
    def round(self) -> int:
        """The round that is under way. Its folder holds the last round's template."""
        begun = (int(path.parent.name) for path in self.work.glob("[0-9]*/template.mif"))
        return max(begun, default=0)

    def plan(self, version: int = WORK_FORMAT) -> dict[str, Any]:
        """Return all that the work depends on. Format 1 knew files by their sizes and dates."""
        sources, settings = {}, list(self.reading.values())
        for name, given in self.scans.items():
            files = scan_inputs(*given)
            if version == 1:
                facts = (x for f in map(Path.stat, files) for x in (f.st_size, int(f.st_mtime)))
                sources[name] = [*settings[:2], *facts]
            else:
                sources[name] = [*settings, *map(checksum, files)]
        return {"format": version, "voxel_size": self.voxel_size, "scans": sources}

    def begun(self) -> dict[str, Any] | None:
        """Return the plan of the work that lies there, once that is seen to be sound."""
        if not self.round:
            return None
        try:
            plan = dict(json.loads((self.work / "plan.json").read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{self.work / 'plan.json'}: is missing or damaged") from error
        if self.round > self.last:
            raise InputError(f"{self.work}: holds more rounds than were asked for")
        self._template()
        return self.plan() if plan == self.plan(1) else plan

    def clear(self, rounds: int | str = "[0-9]*") -> None:
        """Delete our files of these rounds, and no others."""
        for name in ("template.mif", "mask.mif", "*.npz"):
            remove(list(self.work.glob(f"{rounds}/{name}")), self.work)

    def _scan(self, name: str) -> Scan:
        path, mask = self.scans[name]
        return with_brain(load(path, mask=mask, **self.reading))

    def _template(self) -> Scan:
        path = self.work / f"{self.round}/template.mif"
        return load(path, mask=path.with_stem("mask"), trust_volumes=True, trust_gradients=True)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float32, device=self.device)

    def _brain(self, scan: Scan) -> Tensor:
        return transform_points(*map(self._tensor, (scan.affine, np.argwhere(scan.brain))))

    def align(self, name: str) -> None:
        """Do one scan's part of this round, unless it is done."""
        if zipfile.is_zipfile(path := self.work / f"{self.round}/{name}.npz"):
            return
        result = register(
            self._scan(name),
            self._template(),
            transform="affine" if self.round == 1 else "nonlinear",
            allow_doubtful=self.allow_doubtful,
            device=self.device,
        )
        alignment = result._alignment
        facts = {key: getattr(alignment, key) for key in ("losses", "notes", "doubts")}
        arrays: Any = {
            "matrix": result.matrix,
            "facts": json.dumps(facts),
            "seconds": result.seconds,
        }
        if flows := alignment.flows:
            arrays["flows"] = [flow.positions.numpy(force=True) for flow in flows]
            arrays["affine"] = flows[0].grid.affine
        with atomic(path) as scratch:
            np.savez(scratch, **arrays)

    def _alignment(self, name: str, *reshaping: Deformation) -> tuple[Alignment, float]:
        """Return what `align` found, and how long that took.

        `reshaping` is the pull-back from the next template to this round's, and its inverse.
        """
        with np.load(self.work / f"{self.round}/{name}.npz") as file:
            flows: Any = reshaping or None
            if "flows" in file:
                fields = self._tensor(file["flows"])
                flows = tuple(Deformation(x, Grid(x.shape, file["affine"])) for x in fields)
                if reshaping:
                    flows = flows[0].compose(reshaping[0]), reshaping[1].compose(flows[1])
            facts = json.loads(str(file["facts"]))
            alignment = Alignment(self._tensor(file["matrix"]), flows=flows, **facts)
            return alignment, float(file["seconds"])

    def _first(self) -> Scan:
        """Start from the largest brain that is not outsized, as the likeliest to be whole."""
        volumes, sizes, shells = {}, [], []
        for name in self.scans:
            scan = self._scan(name)
            refuse_doubtful(scan.name, lack_of_brain(scan), self.allow_doubtful)
            voxel = abs(np.linalg.det(scan.affine))
            volumes[name] = scan.brain.sum() * voxel
            sizes.append(math.cbrt(voxel))
            shells.append([round(shell.b) for shell in usable_shells(scan)])
        bvals = median_low(bvals for bvals in shells if len(bvals) == min(map(len, shells)))
        most = 1.5 * median_high(volumes.values())
        scan = self._scan(max(volumes, key=lambda name: volumes[name] * (volumes[name] < most)))
        grid = grid_around(self._brain(scan), self.voxel_size or round(median(sizes), 2))
        check_shape((*grid.shape, 100 * len(bvals)), "the template")
        mean = MeanScan(grid, bvals, self.device)
        mean.add(scan, Deformation(grid.points(device=self.device), grid))
        return mean.scan()

    def _next(self) -> tuple[Scan, Deformation, Deformation]:
        """Average the scans, which must all be aligned. Return that, and its `reshaping`."""
        old = self._template()
        brain = self._brain(old)
        alignments = (self._alignment(name)[0] for name in self.scans)
        shape = mean_shape(alignments, Grid.of(old), brain.mean(0))
        back = shape.inverse(grid_around(shape(brain), float(old.voxel_size[0])))
        mean = MeanScan(back.grid, [shell.b for shell in old.shells], self.device)
        points = back.grid.points(device=self.device)
        for name in self.scans:
            positions = self._alignment(name, back, shape)[0].pull(points)
            mean.add(self._scan(name), Deformation(positions, back.grid))
        return mean.scan(), back, shape

    def end_round(self) -> None:
        """Begin the next round or, after the last one, write the results and clear the work."""
        if (old := self.round) == self.last:
            return self._write(*self._next())
        template = self._next()[0] if old else self._first()
        with atomic(self.work / "plan.json") as path:
            path.write_text(json.dumps(self.plan()))
        with staged(self.work / str(old + 1)) as scratch:  # the mask moves in first
            save_image(scratch / "mask.mif", template.brain, template.affine)
            template.save(scratch / "template.mif")
        self.clear(old)

    def _write(self, template: Scan, *reshaping: Deformation) -> None:
        folder, metrics = self.work.parent, {}
        for name in self.scans:
            (alignment, seconds), scan = self._alignment(name, *reshaping), self._scan(name)
            result = Registration(
                scan, template, "nonlinear", None, seconds, alignment, warnings=scan.warnings
            )
            with staged(folder / name) as scratch:
                result.save(scratch)
                save_report(result, scratch / "report.html")
            metrics[name] = result.metrics
        with staged(folder) as scratch:
            template.save(scratch / "template.nii.gz")
            save_image(scratch / "mask.nii.gz", template.brain, template.affine)
            save_template_report(template, metrics, scratch / "report.html")
        self.clear()
        remove([self.work / "plan.json"], folder)


def template(
    scans: Sequence[PathLike],
    output: PathLike,
    *,
    masks: Sequence[PathLike | None] | None = None,
    voxel_size: float | None = None,
    rounds: int = 3,
    one_round: bool = False,
    only: int | None = None,
    b0_threshold: float = B0_THRESHOLD,
    trust_volumes: bool = False,
    trust_gradients: bool = False,
    allow_doubtful: bool = False,
    force: bool = False,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Path | None:
    """Build the mean brain of raw scans, as `dwigeom template` does. Call it again to resume.

    Each round registers every scan to the last template, and averages them in their mean shape
    and pose. The order of the scans changes nothing, and one of them is in memory at a time.

    Args:
        scans: two or more files, which may differ in table, grid and pose.
        output: the folder for the template, its mask, a report, and each scan's registration.
        masks: a brain mask for each scan, in their order. A missing one is estimated.
        voxel_size: in mm; by default the median of the scans'.
        rounds: how many nonlinear rounds follow the affine one.
        one_round: stop when the round that is under way is done.
        only: just align this scan, counted from 1, in that round. Such jobs can run together.
        b0_threshold: as in `load`.
        trust_volumes: likewise.
        trust_gradients: likewise.
        allow_doubtful: keep a scan that seems to be no brain, or whose registration looks failed.
        force: replace existing results, or work that was begun with other scans or settings.
        device: by default CUDA if there is one, else the CPU.
        progress: show a progress bar.

    Returns:
        The path of the template, which `load` and `register` take; or None if `one_round` or
        `only` stopped short of it.

    Raises:
        InputError: naming the scan or the option at fault.
    """
    folder, count, masks = Path(output), len(scans), masks or [None] * len(scans)
    if count < 2 or isinstance(scans, str):
        raise InputError("a template needs at least two scans")
    if len(masks) != count:
        raise InputError(f"there are {count} scans, but {len(masks)} masks")
    if rounds < 1:
        raise InputError(f"--rounds must be at least 1, not {rounds}")
    if only is not None and (one_round or not 1 <= only <= count):
        raise InputError(f"--only must lie between 1 and {count}, and excludes --one-round")
    check_voxel_size(voxel_size)
    names, work = names_of(scans), folder / "rounds"
    # In one order however they were given, so that not even rounding depends on it.
    given = dict(sorted(zip(names, zip(scans, masks, strict=True), strict=True)))
    inputs = [file for files in given.values() for file in scan_inputs(*files)]
    outputs = [*_FILES, *(f"{name}/{file}" for name in names for file in REGISTRATION_FILES)]
    for scan in (_FILES[0], *(f"{name}/warped.nii.gz" for name in names)):
        check_tables_are_free(folder / scan)
    if not (work / "plan.json").exists() and any(work.glob("[!.]*")):
        raise InputError(f"{work}: is in the way of the work; choose another output")
    for found in folder.glob("*/warped.nii.gz"):
        if found.parent.name not in names and found not in recorded(folder, "template"):
            raise InputError(f"{found.parent}: would pass for one of these results; move it away")
    reading = {
        "b0_threshold": float(b0_threshold),
        "trust_volumes": trust_volumes,
        "trust_gradients": trust_gradients,
    }
    voxel_size = voxel_size and float(voxel_size)  # a plan compares them as JSON
    state = _Rounds(
        given, reading, work, rounds + 1, voxel_size, choose_device(device), allow_doubtful
    )
    with own_folder(
        folder,
        "template",
        outputs,
        inputs,
        force=force,
        origin=state.plan(),
        begun=state.begun,
        patience=60 if only else 0,  # such jobs start together
    ) as resumes:
        if not resumes:
            if only:
                raise InputError(f"{work}: has no template to align to yet; run --one-round first")
            state.clear()
        while not only:
            title = f"round {state.round} of {state.last}"
            for name in tqdm(given, title, disable=not progress) if state.round else ():
                state.align(name)
            state.end_round()
            if not state.round:  # the last one leaves no work behind
                return folder / _FILES[0]
            if one_round:
                return None
    state.align(names[only - 1])  # beside the other such jobs
    return None
