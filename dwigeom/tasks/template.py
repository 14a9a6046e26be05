"""Building the mean brain of a study, round by round, with all its state on disk.

A round aligns each scan to the last template, and then averages them in their mean shape. Round 0
only picks a scan to start from, and round 1 is affine.
"""

import json
import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import median, median_high
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, transform_points
from dwigeom.io import InputError, Scan, load, save_image
from dwigeom.io.atomic import atomic, staged
from dwigeom.io.errors import refuse_doubtful
from dwigeom.io.header import check_shape
from dwigeom.io.ownership import checksum, remove
from dwigeom.io.reading import scan_inputs
from dwigeom.pairwise.averaging import MeanScan, grid_around, mean_shape
from dwigeom.pairwise.checks import lack_of_brain
from dwigeom.pairwise.schedule import Alignment
from dwigeom.signal.attenuation import usable_shells
from dwigeom.signal.mask import with_brain
from dwigeom.tasks.registration import Registration, register
from dwigeom.warp import Deformation

WORK_FORMAT = 2


def _brain(scan: Scan, device: torch.device) -> Tensor:
    voxels = torch.tensor(np.argwhere(scan.brain), dtype=torch.float32, device=device)
    return transform_points(voxels.new_tensor(scan.affine), voxels)


def _fingerprint(given: dict[str, Any], version: int) -> list[Any]:
    """Return what changes when a scan's files do. Format 1 knew only their sizes and dates."""
    files, settings = scan_inputs(**given), [given["b0_threshold"], given["trust_volumes"]]
    if version == 1:
        return [
            *settings,
            *(x for f in map(Path.stat, files) for x in (f.st_size, int(f.st_mtime))),
        ]
    return [*settings, given["trust_gradients"], *map(checksum, files)]


def _save_alignment(path: Path, alignment: Alignment, seconds: float) -> None:
    facts = {key: getattr(alignment, key) for key in ("losses", "notes", "doubts")}
    arrays = {"matrix": alignment.matrix.numpy(force=True)}
    if flows := alignment.flows:
        arrays["flows"] = np.stack([flow.positions.numpy(force=True) for flow in flows])
        arrays["affine"] = flows[0].grid.affine
    with atomic(path) as scratch:
        np.savez(scratch, facts=json.dumps(facts), seconds=seconds, allow_pickle=False, **arrays)


def _load_alignment(path: Path, device: torch.device) -> tuple[Alignment, float]:
    with np.load(path) as file:
        matrix = torch.tensor(file["matrix"], device=device)
        alignment = Alignment(matrix, **json.loads(str(file["facts"])))
        if "flows" in file:
            there, back = matrix.new_tensor(file["flows"])
            grid = Grid(there.shape, file["affine"])
            alignment.flows = Deformation(there, grid), Deformation(back, grid)
        return alignment, float(file["seconds"])


@dataclass(frozen=True)
class Template:
    """A template in the making.

    Attributes:
        scans: for each scan's name, the arguments of `load`.
        work: the folder that holds the rounds.
        rounds: how many nonlinear rounds follow the affine one.
        voxel_size: in mm, or None for the median of the scans'.
        allow_doubtful: whether a scan may stay whose registration looks failed.
    """

    scans: dict[str, dict[str, Any]]
    work: Path
    rounds: int
    voxel_size: float | None
    device: torch.device
    allow_doubtful: bool = False

    @cached_property
    def names(self) -> list[str]:
        """In one order however they were given, so that not even rounding depends on it."""
        return sorted(self.scans)

    @property
    def round(self) -> int:
        """The round that is under way. Its folder holds the last round's template."""
        begun = (int(path.parent.name) for path in self.work.glob("[0-9]*/template.mif"))
        return max(begun, default=0)

    @property
    def in_last_round(self) -> bool:
        return self.round == self.rounds + 1

    def plan(self, version: int = WORK_FORMAT) -> dict[str, Any]:
        """Return all that the work depends on."""
        sources = {name: _fingerprint(self.scans[name], version) for name in self.names}
        return {"format": version, "voxel_size": self.voxel_size, "scans": sources}

    def begun(self) -> dict[str, Any] | None:
        """Return the plan of the work that lies there, once that is seen to be sound."""
        if not self.round:
            return None
        try:
            plan = dict(json.loads((self.work / "plan.json").read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{self.work / 'plan.json'}: is missing or damaged") from error
        if self.round > self.rounds + 1:
            raise InputError(f"{self.work}: holds more rounds than were asked for")
        self._last()
        return self.plan() if plan == self.plan(1) else plan

    def clear(self, rounds: str = "[0-9]*") -> None:
        """Delete our files of these rounds, and no others."""
        patterns = (f"{rounds}/{name}" for name in ("template.mif", "mask.mif", "*.npz"))
        remove([path for pattern in patterns for path in self.work.glob(pattern)], self.work)

    def _scan(self, name: str) -> Scan:
        return with_brain(load(**self.scans[name]))

    def _last(self) -> Scan:
        folder = self.work / str(self.round)
        mask = folder / "mask.mif"
        return load(folder / "template.mif", mask=mask, trust_volumes=True, trust_gradients=True)

    def _file(self, name: str) -> Path:
        return self.work / str(self.round) / f"{name}.npz"

    def align(self, name: str) -> None:
        """Do one scan's part of this round, unless it is done."""
        if not zipfile.is_zipfile(path := self._file(name)):
            result = register(
                self._scan(name),
                self._last(),
                transform="affine" if self.round == 1 else "nonlinear",
                allow_doubtful=self.allow_doubtful,
                device=self.device,
            )
            _save_alignment(path, result._alignment, result.seconds)

    def _first(self) -> Scan:
        """Start from the largest brain that is not outsized, as the likeliest to be whole."""
        volumes, sizes, shells = {}, [], []
        for name in self.names:
            scan = self._scan(name)
            refuse_doubtful(scan.name, lack_of_brain(scan), self.allow_doubtful)
            voxel = abs(np.linalg.det(scan.affine))
            volumes[name] = np.sum(scan.brain) * voxel
            sizes.append(math.cbrt(voxel))
            shells.append([shell.b for shell in usable_shells(scan)])
        fewest = [bvals for bvals in shells if len(bvals) == min(map(len, shells))]
        bvals = sorted(fewest)[(len(fewest) - 1) // 2]
        most = 1.5 * median_high(volumes.values())
        scan = self._scan(max(volumes, key=lambda name: volumes[name] * (volumes[name] < most)))
        grid = grid_around(_brain(scan, self.device), self.voxel_size or round(median(sizes), 2))
        check_shape((*grid.shape, 100 * len(bvals)), "the template")
        mean = MeanScan(grid, [round(b) for b in bvals], self.device)
        mean.add(scan, Deformation(grid.points(device=self.device), grid))
        return mean.scan()

    def _next(self) -> tuple[Scan, Callable[[str], tuple[Alignment, float]]]:
        """Return the new template, and a function that gives a scan's alignment to it."""
        last, files = self._last(), {name: self._file(name) for name in self.names}
        brain = _brain(last, self.device)
        alignments = (_load_alignment(path, self.device)[0] for path in files.values())
        shape = mean_shape(alignments, Grid.of(last), brain.mean(0))
        back = shape.inverse(grid_around(shape(brain), float(last.voxel_size[0])))

        def aligned(name: str) -> tuple[Alignment, float]:
            alignment, seconds = _load_alignment(files[name], self.device)
            there, home = alignment.flows or (None, None)
            flows = (there.compose(back), shape.compose(home)) if there and home else (back, shape)
            return replace(alignment, flows=flows), seconds

        mean = MeanScan(back.grid, [shell.b for shell in last.shells], self.device)
        points = back.grid.points(device=self.device)
        for name in self.names:
            mean.add(self._scan(name), Deformation(aligned(name)[0].pull(points), back.grid))
        return mean.scan(), aligned

    def end_round(self) -> None:
        """Average the scans, which must all be aligned, and so begin the next round."""
        old, template = self.round, self._next()[0] if self.round else self._first()
        with atomic(self.work / "plan.json") as path:
            path.write_text(json.dumps(self.plan()))
        with staged(self.work / str(self.round + 1)) as scratch:  # the mask moves in first
            save_image(scratch / "mask.mif", template.brain, template.affine)
            template.save(scratch / "template.mif")
        self.clear(str(old))

    def results(self) -> tuple[Scan, Iterator[tuple[str, Registration]]]:
        """End the last round: return the template, and each scan's registration to it in turn."""
        template, aligned = self._next()

        def registration(name: str) -> tuple[str, Registration]:
            (alignment, seconds), scan = aligned(name), self._scan(name)
            return name, Registration(
                scan, template, "nonlinear", None, seconds, alignment, warnings=scan.warnings
            )

        return template, map(registration, self.names)
