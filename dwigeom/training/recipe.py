"""A recipe: the small TOML file that says what to train, on what, and how."""

import math
import os
import tomllib
from collections.abc import Collection
from dataclasses import asdict, dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal

import tomli_w
import torch

from dwigeom import models
from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import warn
from dwigeom.io.settings import check_format, check_settings
from dwigeom.io.tables import read_text
from dwigeom.models.storage import read_tensors

FORMAT = 1
SHIPPED = Path(__file__).parents[1] / "recipes"


def _at_least(least: float, prefix: str, **values: float | None) -> None:
    for key, value in values.items():
        if value is not None and not least <= value < 2**40:
            raise InputError(f"{prefix}{key} must be at least {least:g} and below 2⁴⁰, not {value}")


@dataclass(frozen=True, kw_only=True)
class Data:
    source: Literal["people", "visits", "copies", "simulated", "varied", "folder", "scan"]
    train: int
    validation: int
    test: int
    seed: int = 0
    target: Literal["tissue", "lesions"] = "tissue"
    shape: tuple[int, ...] | None = None
    pairs: Literal["reference", "any"] = "reference"
    repeats: float = 0.0
    voxels: tuple[int, ...] | None = None
    scans: int | None = None
    turned: bool = False
    directions: int | None = None

    def __post_init__(self) -> None:
        _at_least(1, "data.", train=self.train, validation=self.validation)
        _at_least(0, "data.", test=self.test, seed=self.seed)
        _at_least(1, "data.", voxels=min(self.voxels or [1]))
        _at_least(self.train, "data.", scans=self.scans)
        if not 0 <= self.repeats <= 1:
            raise InputError(f"data.repeats must be a share from 0 to 1, not {self.repeats}")
        if self.source == "visits":
            self._check_visits()
        if self.directions is not None and not 6 <= self.directions <= 256:
            raise InputError(f"data.directions must be from 6 to 256, not {self.directions}")
        total = self.train + self.validation + self.test
        if total >= 100_000:
            raise InputError(f"data asks for {total} subjects; the limit is 99,999")
        if self.shape is not None:
            sizes_fit = all(8 <= size <= 512 for size in self.shape)
            if len(self.shape) != 3 or not sizes_fit:
                raise InputError(f"data.shape must be three sizes from 8 to 512, not {self.shape}")

    def _check_visits(self) -> None:
        if self.target != "tissue":
            raise InputError('"visits" have no lesions, so leave out data.target')
        if self.scans is not None and (self.scans % 2 or self.scans < 2 * self.train):
            raise InputError(
                f"data.scans must be an even number of at least {2 * self.train}, as each "
                f"person visits twice, not {self.scans}"
            )


@dataclass(frozen=True, kw_only=True)
class Training:
    epochs: int
    learning_rate: float
    fan_in_power: float = 0.0
    gain: float = 1.0
    clip: float | None = None
    batch: int = 1
    optimiser: Literal["adam", "nesterov", "muon"] = "adam"
    schedule: Literal["constant", "cosine"] = "constant"
    halve_every: int | None = None
    freeze_norms: int | None = None
    validate_every: int = 1
    choose_by: Literal["loss", "orientations"] = "loss"
    max_steps: int | None = None
    crop: int | None = None
    windows: int = 100
    balance: Literal[False, True, "equal"] = False
    examples: int | None = None
    seed: int = 0
    mixed: bool = False

    def __post_init__(self) -> None:
        _at_least(1, "training.", crop=self.crop, windows=self.windows, examples=self.examples)
        _at_least(1, "training.", epochs=self.epochs, batch=self.batch, max_steps=self.max_steps)
        _at_least(1, "training.", halve_every=self.halve_every, validate_every=self.validate_every)
        _at_least(
            1e-12, "training.", learning_rate=self.learning_rate, gain=self.gain, clip=self.clip
        )
        _at_least(0, "training.", seed=self.seed, fan_in_power=self.fan_in_power)
        _at_least(1, "training.", freeze_norms=self.freeze_norms)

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
        model = models.build(options.pop("name"), **options)
        if self.training.mixed:
            if not (able := [module for module in model.modules() if hasattr(module, "mixed")]):
                raise InputError(f"training.mixed is for registration, not {model.name}")
            for module in able:
                module.mixed = True  # type: ignore[assignment]
        return model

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
        if model.name in models.names("registration"):
            _at_least(8, "training.", crop=recipe.training.crop)
        elif recipe.training.choose_by != "loss":
            raise InputError(f"training.choose_by is for registration, not {model.name}")
        if recipe.data.source == "visits" and recipe.training.choose_by != "loss":
            raise InputError('"visits" have no orientation maps, so choose_by must be "loss"')
    except InputError as error:
        raise InputError(f"{source}: {error}") from error
    return replace(recipe, model={"name": model.name, **model.options})


def load_recipe(recipe: Recipe | PathLike) -> Recipe:
    """Read and check a TOML file, or a recipe that comes with dwigeom: "voxelmorph-quick".

    A file with `base = "NAME"` changes a shipped recipe, or another file at a path relative to it.
    A run's checkpoint gives the recipe that the run began with.
    A name without its ending takes the profile in `DWIGEOM_PROFILE`, by default "quick".
    For a rehearsal, `DWIGEOM_MAX_STEPS` cuts any recipe short and `DWIGEOM_VOXEL_SIZE` coarsens it.
    """
    if isinstance(recipe, Recipe):
        return parse_recipe(asdict(recipe), "the recipe")
    table, source = _read_with_bases(recipe)
    loaded = parse_recipe(table, source).capped(_whole_number("DWIGEOM_MAX_STEPS"))
    voxel_size = _whole_number("DWIGEOM_VOXEL_SIZE")
    return _coarsened(loaded, voxel_size) if voxel_size else loaded


def profile() -> str:
    return os.environ.get("DWIGEOM_PROFILE") or "quick"


def run_folder(name: str) -> Path:
    """Return where the chapters and `make reproduce` keep a run: `runs/mvc-full` for "mvc".

    `DWIGEOM_RUNS` takes the place of `runs`, and the ending is the profile. A rehearsal adds its
    limits to the name, so that it is never taken for the real run.
    """
    limits = {"steps": "DWIGEOM_MAX_STEPS", "mm": "DWIGEOM_VOXEL_SIZE"}
    cuts = [f"{n}-{unit}" for unit, key in limits.items() if (n := _whole_number(key))]
    return Path(os.environ.get("DWIGEOM_RUNS") or "runs", "-".join([name, profile(), *cuts]))


def recipe_text(recipe: PathLike) -> str:
    """Return a recipe as TOML with no base, and with no rehearsal's variables applied."""
    table, source = _read_with_bases(recipe)
    try:
        expanded = parse_recipe(table, source)
    except InputError as error:
        if not _lacks_a_package(error):
            raise
        warn(f"{source}: its model needs a package that is missing, so its defaults are left out")
        expanded = Recipe(**check_settings(Recipe, table))
    return tomli_w.dumps(_without_none(asdict(expanded)))


def shipped_recipes() -> dict[str, dict[str, Any]]:
    """Return the recipes that come with dwigeom, by name, as their files have them."""
    recipes: dict[str, dict[str, Any]] = {}
    for path in sorted(SHIPPED.glob("*.toml")):
        tables = _read_toml(path)
        version = tables.pop("format")
        for name, table in tables.items():
            if name in recipes:
                raise InputError(f"{path}: another file has a recipe called {name} too")
            recipes[name] = {"format": version, **table}
    return recipes


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, "recipe")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from error
    check_format(table.get("format"), FORMAT, path)
    if "\N{REPLACEMENT CHARACTER}" in text:
        warn(f"{path}: has letters that could not be read; save it as UTF-8")
    return table


def _read_file(path: Path) -> dict[str, Any]:
    if path.suffix != ".safetensors":
        return _read_toml(path)
    return read_tensors(path, "checkpoint")[1].get("identity", {}).get("recipe", {})


def _read_with_bases(recipe: PathLike) -> tuple[dict[str, Any], str]:
    """Return a recipe's tables laid over those of its bases, and what to call it in a message."""
    shipped = shipped_recipes()
    if isinstance(recipe, str) and f"{recipe}-quick" in shipped:
        recipe = f"{recipe}-{profile()}"

    place = _locate(recipe, Path(), shipped)
    table = _read_file(place) if isinstance(place, Path) else shipped[place]
    chain = [place]
    while "base" in table:
        base = _locate_base(table.pop("base"), chain, shipped)
        base_table = _read_file(base) if isinstance(base, Path) else shipped[base]
        table = _overlaid(base_table, table)
        chain.append(base)

    bases = ", ".join(map(str, chain[1:]))
    return table, f"{place} (based on {bases})" if bases else str(place)


def _locate(recipe: PathLike, folder: Path, shipped: Collection[str]) -> str | Path:
    """Return a shipped recipe's name as it is, and anything else as the path of a file."""
    if isinstance(recipe, str) and recipe in shipped:
        return recipe
    path = folder / recipe
    if not os.path.exists(path):  # noqa: PTH110, as `Path.exists` raises for a very long name
        guesses = ", ".join(get_close_matches(str(recipe), shipped, 3, 0))
        raise InputError(f"{path}: no such file; the nearest shipped recipes are {guesses}")
    return path


def _locate_base(base: Any, chain: list[str | Path], shipped: Collection[str]) -> str | Path:
    """Find the base of the last recipe in `chain`, which must not be in the chain already."""
    child = chain[-1]
    if not isinstance(base, str) or not base:
        raise InputError(f"{child}: base must be a recipe's name or a path, not {base!r}")
    folder = child.parent if isinstance(child, Path) else SHIPPED
    merged = base.replace("-people-", "-")  # stored recipes may build on a MODEL-people-PROFILE
    try:
        found = _locate(merged if merged in shipped else base, folder, shipped)
    except InputError as error:
        raise InputError(f"{child}: its base is unknown: {error}") from error

    def resolved(place: str | Path) -> str | Path:
        return place.resolve() if isinstance(place, Path) else place

    if resolved(found) in map(resolved, chain):
        cycle = " → ".join(map(str, [*chain, found]))
        raise InputError(f"{chain[0]}: its bases form a cycle: {cycle}")
    return found


def _overlaid(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Merge the tables key by key. Any other value, even a list, is replaced whole."""
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            merged[key] = base[key] | value
        else:
            merged[key] = value
    return merged


def _without_none(table: dict[str, Any]) -> dict[str, Any]:
    """TOML has no None: a setting is turned off by leaving it out."""
    return {
        key: _without_none(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if value is not None
    }


def _lacks_a_package(error: BaseException) -> bool:
    while error.__cause__ and not isinstance(error, ImportError):
        error = error.__cause__
    return isinstance(error, ImportError)


def _coarsened(recipe: Recipe, voxel_size: int) -> Recipe:
    """Return the recipe with other voxels over the same field of view, and the fewest visits."""
    data, training, scale = recipe.data, recipe.training, recipe.model["voxel_size"] / voxel_size
    if data.source == "visits":
        data = replace(data, scans=None)
    if data.shape:
        data = replace(data, shape=tuple(round(size * scale) for size in data.shape))
    if training.crop:
        training = replace(training, crop=max(round(training.crop * scale), min(training.crop, 8)))
    if not torch.cuda.is_available():  # many CPUs are far slower in bfloat16
        training = replace(training, mixed=False)
    model = recipe.model | {"voxel_size": voxel_size}
    return load_recipe(replace(recipe, model=model, data=data, training=training))


def _whole_number(variable: str) -> int | None:
    text = os.environ.get(variable)
    if not text:
        return None
    if not text.isdecimal():
        raise InputError(f"{variable} must be a whole number, not {text!r}")
    return int(text)
