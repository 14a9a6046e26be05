"""A recipe: what to train, on what, and how. The book's reference explains each setting."""

import math
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import torch
from annotated_types import Interval, Len

from dwigeom import models
from dwigeom.io import InputError
from dwigeom.io.settings import (
    Count,
    Directions,
    Natural,
    NonNegative,
    Positive,
    check_format,
    check_settings,
    naming,
)
from dwigeom.models.base import description, is_ours
from dwigeom.models.migration import Tables, migrated_recipe

FORMAT = 2
_Subjects = Annotated[int, Interval(ge=1, le=30_000)]


@dataclass(frozen=True, kw_only=True)
class Data:
    source: Literal["drawn", "people", "folder"]
    scanner: Literal["fixed", "random"] = "fixed"
    deformed: bool = False
    train: _Subjects
    validation: _Subjects
    test: Annotated[int, Interval(ge=0, le=30_000)]
    seed: Natural = 0
    target: Literal["tissue", "lesions"] = "tissue"
    shape: Annotated[tuple[Annotated[int, Interval(ge=8, le=512)], ...], Len(3, 3)] | None = None
    pairs: Literal["reference", "any"] = "reference"
    repeats: Annotated[float, Interval(ge=0, le=1)] = 0.0
    voxels: tuple[Count, ...] | None = None
    scans: Count | None = None
    turned: bool = False
    directions: Directions | None = None
    b0_threshold: NonNegative | None = None
    trust_volumes: bool | None = None
    trust_gradients: bool | None = None

    def __post_init__(self) -> None:
        each = 2 if (self.source, self.scanner) == ("people", "random") else 1
        if self.scans and (self.scans % each or self.scans < each * self.train):
            raise InputError(
                f"data.scans must be a multiple of {each}, and at least {each} for each training "
                f"subject, not {self.scans}"
            )
        if self.scanner == "random" and self.target != "tissue":
            raise InputError("a random scanner's scans have no lesions, so leave out data.target")


@dataclass(frozen=True, kw_only=True)
class Training:
    epochs: Count
    learning_rate: Positive
    fan_in_power: NonNegative = 0.0
    gain: Positive = 1.0
    clip: Positive | None = None
    batch: Count = 1
    optimiser: Literal["adam", "nesterov", "muon"] = "adam"
    schedule: Literal["constant", "cosine"] = "constant"
    halve_every: Count | None = None
    freeze_norms: Count | None = None
    validate_every: Count = 1
    choose_by: Literal["loss", "orientations"] = "loss"
    max_steps: Count | None = None
    crop: Count | None = None
    windows: Count = 100
    balance: Literal[False, True, "equal"] = False
    examples: Count | None = None
    seed: Natural = 0
    mixed: bool = False
    jitter: Annotated[float, Interval(ge=0, le=0.2)] = 0.0
    tuned_share: Positive = 0.2
    label_weight: NonNegative = 0.0
    jacobian_weight: NonNegative = 0.0

    def steps(self, epoch: int) -> tuple[int, int]:
        """Return the steps between validations, and in all, for so many examples in an `epoch`."""
        each = epoch / self.batch
        last = math.ceil(self.epochs * each)
        return math.ceil(self.validate_every * each), min(last, self.max_steps or last)

    def rate(self, epochs_done: float) -> float:
        """Return the learning rate. The cosine warms up over the first 3% of the run."""
        rate = self.learning_rate
        if self.schedule == "cosine":
            done = epochs_done / self.epochs
            warm_up = min(1, 0.1 + 30 * done)
            rate *= warm_up * (1 + math.cos(math.pi * done)) / 2
        if self.halve_every:
            rate *= 0.5 ** (epochs_done // self.halve_every)
        return rate


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A checked recipe, from `load_recipe`. Its parts are the tables of the file.

    Attributes:
        format: the version of the file's format.
        model: the network's `name` and options. It may be empty if you bring a `Network`.
        data: the subjects.
        training: the optimiser, its schedule and the examples.
    """

    format: int
    model: Tables = field(default_factory=dict)
    data: Data
    training: Training

    def build(self, module: torch.nn.Module | None = None) -> models.Network:
        """Make the untrained network.

        Args:
            module: one of your own, which is copied. See `models.with_module`.

        Returns:
            The network, set to train in mixed precision if the recipe says so.
        """
        options = dict(self.model)
        model = models.with_module(module, options.pop("name", None), **options)
        if self.training.mixed:
            if not (able := [part for part in model.modules() if hasattr(part, "mixed")]):
                raise InputError(
                    f"training.mixed needs our registration layers, and {model.name} has none"
                )
            was_ours = is_ours(model)
            for part in able:
                part.mixed = True  # type: ignore[assignment]
            model.as_built = description(model) if was_ours else None  # that was no edit
        return model

    def changed(self, **tables: Tables) -> "Recipe":
        """Change some settings.

        Args:
            tables: the new values for "model", "data" or "training", as in
                `recipe.changed(training={"epochs": 2})`.

        Returns:
            A copy with those values. `train` checks them.
        """
        model = self.model | tables.pop("model", {})
        parts = {name: replace(getattr(self, name), **values) for name, values in tables.items()}
        return replace(self, model=model, **parts)

    def capped(self, steps: int | None) -> "Recipe":
        """Cut a run short, for a rehearsal.

        Args:
            steps: the most that it may take, or None for no change.

        Returns:
            A copy with that `max_steps`.
        """
        return self if steps is None else self.changed(training={"max_steps": steps})


def _recipe(format: int, data: dict, training: dict, model: dict = {}) -> Recipe:  # noqa: B006
    return Recipe(
        format=format,
        model=model and models.catalogue.checked(model),
        data=Data(**check_settings(Data, data, "data")),
        training=Training(**check_settings(Training, training, "training")),
    )


def parse_recipe(tables: Any, source: object) -> Recipe:
    """Check a recipe's tables, and fill in every default so that saved recipes stand alone."""
    check_format(tables.get("format") if isinstance(tables, dict) else None, FORMAT, source)
    with naming(source):
        return _recipe(**check_settings(_recipe, migrated_recipe(tables)))
