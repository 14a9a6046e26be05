"""A run's folder: one checkpoint that holds everything, and the files that are copied out of it."""

from copy import deepcopy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dwigeom import models
from dwigeom.io import InputError
from dwigeom.io.atomic import write_table
from dwigeom.models.storage import WEIGHTS_FILE, read_tensors, write_tensors
from dwigeom.training.recipe import parse_recipe

CHECKPOINT_FILE, LOG_FILE = "checkpoint.safetensors", "log.csv"
EVALUATION_FILE = "evaluation.csv"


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
    step: int = 0
    seconds: float = 0.0
    losses: list[float] = field(default_factory=list)  # of the steps since the last validation

    def record(self, row: dict[str, Any]) -> None:
        """Log a validation, and keep the weights if none has been better."""
        if all(row["validation_loss"] < old["validation_loss"] for old in self.log):
            self.best = {k: v.to("cpu", copy=True) for k, v in self.model.state_dict().items()}
        self.log.append(row)
        self.losses = []

    def save(self) -> None:
        groups = {"model": self.model.state_dict(), "best": self.best}
        for number, moments in self.optimiser.state_dict()["state"].items():
            groups[f"optimiser.{number}"] = moments
        header: dict[str, Any] = {"identity": self.identity, "log": self.log}
        header |= {"step": self.step, "seconds": self.seconds, "losses": self.losses}
        write_tensors(self.folder / CHECKPOINT_FILE, "checkpoint", _flatten(groups), header)
        self.export()

    def best_model(self) -> models.Network:
        best_row = min(self.log, key=lambda row: row["validation_loss"])
        model = deepcopy(self.model).cpu().eval()
        model.load_state_dict(self.best)
        model.zero_grad()
        model.provenance = {
            **self.identity,
            **self.facts,
            "step": best_row["step"],
            "validation_loss": best_row["validation_loss"],
        }
        return model

    def export(self) -> None:
        models.save(self.best_model(), self.folder / WEIGHTS_FILE)
        write_table(self.folder / LOG_FILE, self.log)

    def restore(self) -> None:
        path = self.folder / CHECKPOINT_FILE
        tensors, header = read_tensors(path, "checkpoint")
        groups = _unflatten(tensors)
        try:
            self.model.load_state_dict(groups.pop("model"))
            self.best = groups.pop("best")
            self.log = header["log"]
            # Format 1 was saved only at a validation.
            now = {**self.log[-1], "losses": []} if header["format"] == 1 else header
            self.step, self.seconds, self.losses = now["step"], now["seconds"], now["losses"]
            # Each group that is left holds what the optimiser remembers of one parameter.
            moments = {int(name.removeprefix("optimiser.")): part for name, part in groups.items()}
            self.optimiser.load_state_dict({**self.optimiser.state_dict(), "state": moments})
        except (LookupError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{path}: is damaged; pass --force to start again ({error})"
            ) from error


def _flatten(groups: dict[str, dict[str, Tensor]]) -> dict[str, Tensor]:
    """Name each tensor "group/key", since a safetensors file has only one level."""
    return {
        f"{group}/{key}": tensor
        for group, tensors in groups.items()
        for key, tensor in tensors.items()
    }


def _unflatten(tensors: dict[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    groups: dict[str, dict[str, Tensor]] = {}
    for name, tensor in tensors.items():
        group, _, key = name.partition("/")
        groups.setdefault(group, {})[key] = tensor
    return groups


def identity_in(folder: Path, now: dict[str, Any]) -> dict[str, Any] | None:
    """Return the recipe and the data of the run that has begun in `folder`, if one has."""
    if not (path := folder / CHECKPOINT_FILE).exists():
        return None
    saved = read_tensors(path, "checkpoint")[1].get("identity", {})
    # Reading the saved recipe again gives it any setting that a later release has added.
    saved["recipe"] = asdict(parse_recipe(saved.get("recipe"), path))
    return {"contents": now.get("contents")} | saved  # an older checkpoint knows only the sizes
