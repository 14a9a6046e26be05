"""A recipe: the small TOML file that says what to train, on what, and how."""

import math
import os
import tomllib
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal

import torch

from dwigeom import models
from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.settings import check_format, check_settings
from dwigeom.io.tables import read_text

FORMAT = 1
SHIPPED = Path(__file__).parents[1] / "recipes"


def _at_least(least: float, prefix: str, **values: float | None) -> None:
    for key, value in values.items():
        if value is not None and not least <= value < 2**40:
            raise InputError(f"{prefix}{key} must be at least {least:g} and below 2⁴⁰, not {value}")


@dataclass(frozen=True, kw_only=True)
class Data:
    source: Literal["copies", "simulated", "varied", "folder", "scan"]
    train: int
    validation: int
    test: int
    seed: int = 0
    target: Literal["tissue", "lesions"] = "tissue"
    shape: tuple[int, ...] | None = None
    pairs: Literal["reference", "any"] = "reference"
    voxels: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        _at_least(1, "data.", train=self.train, validation=self.validation)
        _at_least(0, "data.", test=self.test, seed=self.seed)
        _at_least(1, "data.", voxels=min(self.voxels or [1]))
        if (total := self.train + self.validation + self.test) >= 100_000:
            raise InputError(f"data asks for {total} subjects; the limit is 99,999")
        if self.shape is not None and (
            len(self.shape) != 3 or not all(8 <= n <= 512 for n in self.shape)
        ):
            raise InputError(f"data.shape must be three sizes from 8 to 512, not {self.shape}")


@dataclass(frozen=True, kw_only=True)
class Training:
    epochs: int
    learning_rate: float
    fan_in_power: float = 0.0
    gain: float = 1.0
    clip: float | None = None
    batch: int = 1
    optimiser: Literal["adam", "nesterov"] = "adam"
    schedule: Literal["constant", "cosine"] = "constant"
    halve_every: int | None = None
    validate_every: int = 1
    max_steps: int | None = None
    crop: int | None = None
    windows: int = 100
    balance: Literal[False, True, "equal"] = False
    examples: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        counts = ("epochs", "batch", "halve_every", "validate_every", "max_steps")
        _at_least(1, "training.", crop=self.crop, windows=self.windows, examples=self.examples)
        _at_least(1, "training.", **{key: getattr(self, key) for key in counts})
        _at_least(
            1e-12, "training.", learning_rate=self.learning_rate, gain=self.gain, clip=self.clip
        )
        _at_least(0, "training.", seed=self.seed, fan_in_power=self.fan_in_power)

    def rate(self, epochs_done: float) -> float:
        """Return the learning rate. The cosine warms up over the first 3% of the run."""
        rate, done = self.learning_rate, epochs_done / self.epochs
        if self.schedule == "cosine":
            rate *= min(1, 0.1 + 30 * done) * (1 + math.cos(math.pi * done)) / 2
        return rate * 0.5 ** (epochs_done // self.halve_every) if self.halve_every else rate


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """A checked recipe, from `load_recipe`. Its parts are the tables of the file."""

    format: int
    model: dict[str, Any]
    data: Data
    training: Training

    def build(self) -> models.Network:
        """Make the untrained network."""
        options = dict(self.model)
        if "name" not in options:
            raise InputError("model.name is missing")
        return models.build(options.pop("name"), **options)

    def capped(self, steps: int | None) -> "Recipe":
        """Return the recipe cut short at `steps`, for a rehearsal."""
        if steps is None:
            return self
        return replace(self, training=replace(self.training, max_steps=steps))


def parse_recipe(table: Any, source: object) -> Recipe:
    """Check a recipe's tables, and fill in every default so that saved recipes stand alone."""
    check_format(table.get("format") if isinstance(table, dict) else None, FORMAT, source)
    try:
        recipe = Recipe(**check_settings(Recipe, table))
        with torch.device("meta"):
            model = recipe.build()
        if isinstance(model, models.RegistrationNetwork):
            _at_least(8, "training.", crop=recipe.training.crop)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return replace(recipe, model={"name": model.name, **model.options})


def load_recipe(recipe: Recipe | PathLike) -> Recipe:
    """Read and check a TOML file, or a recipe that comes with dwigeom: "voxelmorph-quick".

    A name without its ending takes the profile in `DWIGEOM_PROFILE`, by default "quick".
    For a rehearsal, `DWIGEOM_MAX_STEPS` cuts any recipe short and `DWIGEOM_VOXEL_SIZE` coarsens it.
    """
    if isinstance(recipe, Recipe):
        return parse_recipe(asdict(recipe), "the recipe")
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}
    if isinstance(recipe, str) and f"{recipe}-quick" in shipped:
        recipe = f"{recipe}-{os.environ.get('DWIGEOM_PROFILE') or 'quick'}"
    path = shipped[recipe] if isinstance(recipe, str) and recipe in shipped else Path(recipe)
    if not path.exists():
        guesses = ", ".join(get_close_matches(str(recipe), shipped, 3, 0))
        raise InputError(f"{path}: no such file; the nearest shipped recipes are {guesses}")
    text = read_text(path, "recipe")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from error
    recipe = parse_recipe(table, path).capped(_whole_number("DWIGEOM_MAX_STEPS"))
    if size := _whole_number("DWIGEOM_VOXEL_SIZE"):
        share, shape = recipe.model["voxel_size"] / size, recipe.data.shape
        data = replace(recipe.data, shape=shape and tuple(round(n * share) for n in shape))
        recipe = load_recipe(replace(recipe, model={**recipe.model, "voxel_size": size}, data=data))
    return recipe


def _whole_number(variable: str) -> int | None:
    if (text := os.environ.get(variable, "")) and not text.isdecimal():
        raise InputError(f"{variable} must be a whole number, not {text!r}")
    return int(text) if text else None
