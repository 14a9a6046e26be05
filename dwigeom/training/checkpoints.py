"""A run's folder: one checkpoint that holds everything, and the files that are copied out of it."""

import csv
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout
from torch import Tensor

from dwigeom import models
from dwigeom.io import InputError
from dwigeom.io.atomic import atomic
from dwigeom.models.storage import WEIGHTS_FILE, read_tensors, write_tensors
from dwigeom.training.recipe import parse_recipe

CHECKPOINT_FILE, LOG_FILE = "checkpoint.safetensors", "log.csv"
EVALUATION_FILE = "evaluation.csv"


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerows([rows[0], *(map(cell, row.values()) for row in rows)])


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`, and clear away what a killed one was writing."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except Timeout as error:
        raise InputError(f"{folder}: another run is training here") from error
    try:
        for scratch in folder.glob(".dwigeom-*"):
            shutil.rmtree(scratch, ignore_errors=True)
        yield
    finally:
        lock.release()


@dataclass
class State:
    """All that a run needs in order to go on. `identity` is its recipe and its data."""

    folder: Path
    identity: dict[str, Any]
    model: models.Network
    optimiser: torch.optim.Optimizer
    log: list[dict[str, Any]] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # for the weights' provenance

    def record(self, row: dict[str, Any]) -> None:
        """Log a validation, and keep the weights if none has been better."""
        if all(row["validation_loss"] < old["validation_loss"] for old in self.log):
            self.best = {k: v.to("cpu", copy=True) for k, v in self.model.state_dict().items()}
        self.log.append(row)

    def save(self) -> None:
        groups = {"model": self.model.state_dict(), "best": self.best}
        groups |= {f"optimiser.{n}": s for n, s in self.optimiser.state_dict()["state"].items()}
        tensors = {f"{group}/{k}": v for group, part in groups.items() for k, v in part.items()}
        facts = {"identity": self.identity, "log": self.log}
        write_tensors(self.folder / CHECKPOINT_FILE, "checkpoint", tensors, facts)
        self.export()

    def best_model(self) -> models.Network:
        row = min(self.log, key=lambda row: row["validation_loss"])
        model = deepcopy(self.model).cpu().eval()
        model.load_state_dict(self.best)
        model.zero_grad()
        model.provenance = {
            **self.identity,
            **self.facts,
            **{k: row[k] for k in ("step", "validation_loss")},
        }
        return model

    def export(self) -> None:
        models.save(self.best_model(), self.folder / WEIGHTS_FILE)
        write_table(self.folder / LOG_FILE, self.log)

    def restore(self) -> None:
        path = self.folder / CHECKPOINT_FILE
        tensors, header = read_tensors(path, "checkpoint")
        groups: dict[str, dict[str, Tensor]] = {}
        for name, tensor in tensors.items():
            group, _, key = name.partition("/")
            groups.setdefault(group, {})[key] = tensor
        try:
            self.model.load_state_dict(groups.pop("model"))
            self.best, self.log = groups.pop("best"), header["log"]
            state = {int(group.partition(".")[2]): part for group, part in groups.items()}
            self.optimiser.load_state_dict({**self.optimiser.state_dict(), "state": state})
        except (KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{path}: is damaged; pass --force to start again ({error})"
            ) from error


def can_resume(folder: Path, identity: dict[str, Any]) -> bool:
    """Tell whether `folder` holds this very run, and refuse it if it holds other results."""
    if not (folder / CHECKPOINT_FILE).exists():
        return False
    saved = read_tensors(folder / CHECKPOINT_FILE, "checkpoint")[1].get("identity", {})
    # Reading the saved recipe again gives it any setting that a later release has added.
    saved = {**saved, "recipe": asdict(parse_recipe(saved.get("recipe"), folder / CHECKPOINT_FILE))}
    for key in identity:
        if json.dumps(saved.get(key)) != json.dumps(identity[key]):
            raise InputError(
                f"{folder}: holds a run that differs in its {key}; "
                "choose another folder, or pass --force to start again"
            )
    return True
