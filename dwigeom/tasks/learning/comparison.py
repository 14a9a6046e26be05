"""The papers' table: a cohort's test subjects, registered by us and by other programs."""

import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from dwigeom.datasets import Cohort, Subject
from dwigeom.datasets.downloads import cache_folder
from dwigeom.datasets.layouts import tractseg_files
from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan, save_image
from dwigeom.io.atomic import PathLike, staged
from dwigeom.io.errors import warn
from dwigeom.io.reading import load_labels
from dwigeom.signal.mask import masked
from dwigeom.tasks.mrregister import mrregister
from dwigeom.tasks.registration import Registration, register
from dwigeom.tasks.scores import mean_of, score_anatomy, score_registration
from dwigeom.training.examples.pairs import pair_key
from dwigeom.warp import Deformation, resample_scan

_FIELD = "deformation.nii.gz"
_SAME = 0.05  # mm by which two runs of one method may differ, on average over the brain


class _Result(NamedTuple):
    deformation: Deformation
    seconds: float | None = None
    registration: Registration | None = None


Method = Callable[[str, Subject], _Result | None]


def paired_interval(first: Sequence[float], second: Sequence[float]) -> tuple[float, float, float]:
    """Compare two methods on the same subjects.

    Args:
        first: one method's score for each subject.
        second: the other's, in the same order.

    Returns:
        The mean of first − second, and the two ends of Student's 95% interval.

    >>> [round(x, 2) for x in paired_interval([5, 8, 7], [4, 6, 4])]
    [2.0, -0.48, 4.48]
    """
    from scipy import stats  # slow to import

    if not 2 <= len(first) == len(second):
        raise InputError(f"needs two or more pairs, not {len(first)} and {len(second)} values")
    gaps = np.subtract(first, second)
    mean = float(gaps.mean())
    half_width = float(stats.t.ppf(0.975, len(gaps) - 1) * stats.sem(gaps))
    return mean, mean - half_width, mean + half_width


def write_scan(scan: Scan, folder: Path) -> Path:
    """Write dwi.nii.gz, dwi.bval, dwi.bvec and mask.nii.gz, and return their folder."""
    scan, mask = masked(scan)
    scan.save(folder / "dwi.nii.gz")
    save_image(folder / "mask.nii.gz", mask, scan.affine)
    return folder


@dataclass
class Comparison:
    """Ways to register a cohort's subjects to its reference, and the scores of each."""

    cohort: Cohort
    device: torch.device
    scans: PathLike | None  # a folder for the warped scans, in which TractSeg can find bundles

    @cached_property
    def fixed(self) -> Subject:
        reference = self.cohort[self.cohort.reference]
        if self.scans and not reference.bundles:
            warn(f"{self.cohort.reference}: has no bundles to score the warped scans against")
        return replace(reference, scan=masked(reference.scan)[0])

    def ours(self, model: Any, baselines: bool) -> dict[str, Method]:
        def method(_: str, moving: Subject, **options: Any) -> _Result:
            fixed = self.fixed.scan  # read on first use, which is no part of a method's time
            start = time.perf_counter()
            found = register(moving.scan, fixed, allow_doubtful=True, device=self.device, **options)
            return _Result(found.deformation, time.perf_counter() - start, found)

        network = partial(method, model=model, whole_flow=model.has_whole_flow)
        if not baselines:
            return {model.name: network}
        affine = partial(method, transform="affine")
        return {"affine": affine, model.name: network, "pairwise": method}

    def mrtrix(self) -> dict[str, Method]:
        """Return mrregister as a method, or none if it is not installed."""
        program = shutil.which("mrregister")
        return {"mrregister": partial(self._mrregister, program)} if program else {}

    def _mrregister(self, program: str, name: str, moving: Subject) -> _Result | None:
        key = pair_key(self.cohort, name, program, Path(program).stat().st_mtime_ns)
        folder = cache_folder() / "mrregister" / key
        if not (timing := folder / "seconds.json").exists():
            with tempfile.TemporaryDirectory() as scratch:
                fixed = write_scan(self.fixed.scan, Path(scratch, "fixed"))
                own, start = write_scan(moving.scan, Path(scratch, "moving")), time.perf_counter()
                try:
                    mrregister(fixed, own, Path(scratch))
                except (subprocess.CalledProcessError, FileNotFoundError) as error:
                    said = getattr(error, "stderr", b"").decode(errors="replace").strip()
                    warn(f"{name}: has no row for mrregister, which failed: {said[-300:] or error}")
                    return None
                with staged(folder) as kept:
                    (kept / timing.name).write_text(str(time.perf_counter() - start))
                    shutil.copy(Path(scratch, _FIELD), kept)
        return _Result(self._read(folder / _FIELD), float(timing.read_text()))

    def saved(self, method: str, folder: PathLike, names: Iterable[str]) -> Method:
        """Return another program's deformations as a method, once all of them are found."""
        if not re.fullmatch(r"\w[\w +.-]*", method):  # it names a folder of warped scans
            raise InputError(f"{method!r}: a method's name must be letters, digits or . _ + -")
        paths = {}
        for name in names:
            places = [Path(folder, name + end) for end in (".nii.gz", ".nii", f"/{_FIELD}")]
            if not (found := [path for path in places if path.is_file()]):
                raise InputError(f"{folder}: has no {name}.nii.gz and no {name}/{_FIELD}")
            paths[name] = found[0]
        return lambda name, _: _Result(self._read(paths[name]))

    def _read(self, path: Path) -> Deformation:
        """Read a deformation on to the fixed scan's grid."""
        found, grid = Deformation.load(path), Grid.of(self.fixed.scan)
        if found.grid.shape == grid.shape and np.allclose(found.grid.affine, grid.affine, 0, 1e-3):
            return found
        points = grid.points_like(found.positions)
        if found.grid.contains(points[self.fixed.scan.brain]).float().mean() < 0.9:
            raise InputError(f"{path}: does not cover the reference's brain; is it the inverse?")
        return Deformation(found(points), grid)

    def rows(self, name: str, methods: dict[str, Method]) -> Iterator[dict[str, Any]]:
        moving = self.cohort[name]
        for method, run in methods.items():
            if not (result := run(name, moving)):
                continue
            deformation, seconds, ours = result
            pair = moving, self.fixed, deformation
            row = {
                "subject": name,
                "method": method,
                **score_registration(*pair),
                "seconds": seconds,
            }
            if self.scans:
                folder = Path(self.scans, method, name)
                row["segmented_dice"] = self._segmented(moving.scan, result, folder)
            yield row | score_anatomy(*pair, ours.carry if ours else None)

    def _segmented(self, moving: Scan, result: _Result, folder: Path) -> float | None:
        """Write a warped scan unless it is there, and score any bundles that were found in it."""
        (deformation, _, ours), scan = result, self.fixed.scan
        if not (folder / _FIELD).exists():
            with staged(folder) as scratch:
                warped = cast(Scan, ours.warped) if ours else resample_scan(moving, deformation)
                write_scan(warped, scratch)
                deformation.save(scratch / _FIELD)
        gaps = self._read(folder / _FIELD).positions - deformation.positions
        if gaps[scan.brain].norm(dim=-1).nanmean() > _SAME:
            raise InputError(f"{folder}: holds a scan that was warped otherwise; use a new folder")
        found, overlaps = tractseg_files([folder])[0], {}
        for name, theirs in self.fixed.bundles.items() if found else ():
            if name not in found:
                raise InputError(f"{folder}: its bundles lack {name}; let TractSeg finish")
            mask = load_labels(found[name], theirs.shape, scan.affine) > 0.5
            if size := mask.sum() + theirs.sum():
                overlaps[name] = 2 * (mask & theirs).sum() / size
        return mean_of(overlaps)
