"""A study of many training runs: it resumes, shares out the cores, and can redo runs by name."""

import json
import multiprocessing
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import torch

from benchmarks.common.harness import RESULTS, Row, command_line, conclude, show, write_json
from dwigeom import datasets, tasks
from dwigeom.training.profiles import profile

PROFILE = profile()
NAMES = "do only these runs; * stands for any letters"
Tables = dict[str, list[Row]]
Job = Callable[[Path], Tables]  # trains in that folder, and returns its rows of each table
_THREADS = ("OMP_NUM_THREADS", "MRTRIX_NTHREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS")


def cached(path: Path, compute: Callable[..., Any], *arguments: Any) -> Any:
    """Return the JSON in `path`, computing it first if need be. That lets a long study resume."""
    if not path.exists():
        write_json(path, compute(*arguments))
    return json.loads(path.read_text())


def matching(names: Iterable[str], patterns: list[str]) -> list[str]:
    """Return the names that match any of the patterns, or all of them if there is none."""
    names, patterns = list(names), patterns or ["*"]
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in names):
            raise SystemExit(f"no run is called {pattern}; the runs are {', '.join(names)}")
    return [name for name in names if any(fnmatch(name, pattern) for pattern in patterns)]


def parallel_map(work: Callable[..., Any], *lists: Iterable[Any], alone: bool) -> Iterator[Any]:
    """Map `work` in new processes: one core for each, or in turn on a GPU or if it runs `alone`."""
    alone = alone or torch.cuda.is_available()
    if not alone:
        os.environ.update(dict.fromkeys(_THREADS, "1"))
    workers = 1 if alone else min(os.cpu_count() or 1, 4)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(work, *lists)


class Study:
    """The tables of dwigeom/recorded/NAME.json. Each row names the `run` that made it."""

    def __init__(self, name: str, summary: str | None) -> None:
        parser = command_line(summary, names=NAMES)
        parser.add_argument("--again", action="store_true", help="redo them even if they are done")
        parser.add_argument("--list", action="store_true", help="print the runs' names, and stop")
        self.name, self.chosen, self.tables = name, parser.parse_args(), Tables()
        self.folder = tasks.run_folder(name)
        # With names, the other runs keep the rows that they have on record.
        if self.chosen.names and (path := RESULTS / f"{name}.json").exists():
            record = json.loads(path.read_text())
            if record.get("profile") == PROFILE:
                self.tables = {key: rows for key, rows in record.items() if isinstance(rows, list)}

    def choose(self, jobs: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of all the jobs that the command line asks for."""
        names = matching(jobs, self.chosen.names)
        if self.chosen.list:
            print(*names, sep="\n")
            raise SystemExit
        for name in names * self.chosen.again:
            shutil.rmtree(self.folder / name, ignore_errors=True)
        return {name: jobs[name] for name in names}

    def do(self, jobs: Mapping[str, Job], *, alone: bool = False) -> None:
        """Give each job one core, or the GPU in turn, and put its rows in the tables.

        Jobs that are timed run `alone`, with all the cores, and must come before any others.
        """
        if PROFILE != "full":
            datasets.person(9, voxel_size=8)  # fails here, so that no drawn brain stands in
        folders = [self.folder / run for run in jobs]
        files = [folder / "scores.json" for folder in folders]
        results = parallel_map(cached, files, jobs.values(), folders, alone=alone)
        for run, tables in zip(jobs, results, strict=True):
            for key, rows in tables.items():
                others = [row for row in self.tables.get(key, []) if row["run"] != run]
                self.tables[key] = others + [{"run": run, **row} for row in rows]
            for row in next(iter(tables.values())):
                turned = row.get("turned") or row.get("turn", "none") != "none"
                show(run + ", turned" * turned, row)

    def conclude(self, targets: dict[str, bool], **facts: str) -> None:
        figures = {"profile": PROFILE, **facts, **self.tables}
        conclude(self.name, figures, targets, self.chosen.record)
