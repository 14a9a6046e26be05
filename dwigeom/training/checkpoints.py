"""A run's folder: one checkpoint that holds everything, and the files that are copied out of it."""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch

from dwigeom import models
from dwigeom.io import InputError
from dwigeom.io.atomic import write_table
from dwigeom.models.migration import Tables
from dwigeom.models.storage import (
    MALFORMED,
    WEIGHTS_FILE,
    Tensors,
    read_tensors,
    write_tensors,
)

CHECKPOINT_FILE, LOG_FILE = "checkpoint.safetensors", "log.csv"
EVALUATION_FILE, VALIDATION_FILE = "evaluation.csv", "validation.csv"
PAGE_FILE, SPLITS_FILE = "report.html", "splits.csv"
_PROGRESS = "log", "step", "seconds", "losses", "probe"


@dataclass
class State:
    """All that a run needs in order to go on. `identity` is its recipe and its data."""

    folder: Path
    identity: Tables
    model: models.Network
    optimiser: torch.optim.Optimizer
    log: list[Tables] = field(default_factory=list)
    best: Tensors = field(default_factory=dict)
    ranges: Any = None  # of the training scans, for the weights' provenance
    step: int = 0
    seconds: float = 0.0
    losses: list[float] = field(default_factory=list)  # of the steps since the last validation
    probe: list[Any] | None = None  # see `Trainer.resume`

    @property
    def weights(self) -> Tensors:
        return self.model.unwrapped.state_dict()

    def record(self, row: Tables) -> None:
        """Log a validation, and keep the weights if none has been better."""
        if all(row["validation_loss"] < old["validation_loss"] for old in self.log):
            self.best = {k: v.to("cpu", copy=True) for k, v in self.weights.items()}
        self.log.append(row)
        self.losses = []

    def save(self) -> None:
        groups = {"model": self.weights, "best": self.best}
        for number, moments in self.optimiser.state_dict()["state"].items():
            groups[f"optimiser.{number}"] = moments
        # A safetensors file has only one level.
        tensors = {f"{name}/{k}": v for name, group in groups.items() for k, v in group.items()}
        header = {key: getattr(self, key) for key in ("identity", *_PROGRESS)}
        write_tensors(self.folder / CHECKPOINT_FILE, "checkpoint", tensors, header)
        self.export()

    def best_model(self) -> models.Network:
        best_row = min(self.log, key=lambda row: row["validation_loss"])
        model = deepcopy(self.model).cpu().eval()
        model.unwrapped.load_state_dict(self.best)
        model.zero_grad()
        scores = {key: best_row[key] for key in ("step", "validation_loss")}
        model.provenance = self.identity | scores
        if self.ranges:
            model.provenance["ranges"] = self.ranges
        return model

    def export(self) -> None:
        models.save(self.best_model(), self.folder / WEIGHTS_FILE)
        write_table(self.folder / LOG_FILE, self.log)

    def restore(self) -> None:
        path = self.folder / CHECKPOINT_FILE
        tensors, header = read_tensors(path, "checkpoint")
        groups = defaultdict[str, Tensors](dict)
        for name, tensor in tensors.items():
            group, _, key = name.partition("/")
            groups[group][key] = tensor
        try:
            self.model.unwrapped.load_state_dict(groups.pop("model"))
            self.best = groups.pop("best")
            vars(self).update({key: header[key] for key in _PROGRESS})
            # Each group that is left holds what the optimiser remembers of one parameter.
            moments = {int(name.removeprefix("optimiser.")): part for name, part in groups.items()}
            self.optimiser.load_state_dict({**self.optimiser.state_dict(), "state": moments})
        except MALFORMED as error:
            raise InputError(
                f"{path}: is damaged; pass --force to start again ({error})"
            ) from error
