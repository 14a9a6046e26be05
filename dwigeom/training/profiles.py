"""Finding a recipe: a shipped model and profile, a file with its bases, or a checkpoint."""

import os
import tomllib
from dataclasses import asdict
from difflib import get_close_matches
from itertools import product
from pathlib import Path

import tomli_w
import torch

from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.settings import check_format, naming
from dwigeom.io.tables import read_text
from dwigeom.models.migration import Tables, migrated_recipe
from dwigeom.models.storage import read_header
from dwigeom.training.recipe import FORMAT, Recipe, parse_recipe

SHIPPED = Path(__file__).parents[1] / "recipes"


def load_recipe(recipe: Recipe | PathLike) -> Recipe:
    """Read and check a recipe.

    For a rehearsal, `DWIGEOM_MAX_STEPS` cuts any recipe short and `DWIGEOM_VOXEL_SIZE` coarsens it.

    Args:
        recipe: a model and a profile, such as "voxelmorph-quick"; a model alone, which takes the
            profile in `DWIGEOM_PROFILE`, by default "quick"; a TOML file, whose `base` may name
            another recipe; a run's checkpoint, for the recipe that it began with; or a `Recipe`.

    Returns:
        The recipe, with every default filled in.
    """
    if isinstance(recipe, Recipe):
        return parse_recipe(asdict(recipe), "the recipe")
    loaded = _read(recipe).capped(_whole_number("DWIGEOM_MAX_STEPS"))
    voxel_size = _whole_number("DWIGEOM_VOXEL_SIZE")
    return _coarsened(loaded, voxel_size) if voxel_size and loaded.model else loaded


def profile() -> str:
    return os.getenv("DWIGEOM_PROFILE") or "quick"


def run_folder(name: str) -> Path:
    """Say where the chapters and `make reproduce` keep a run.

    Args:
        name: the run's, such as "mvc".

    Returns:
        `runs/mvc-PROFILE`, with `DWIGEOM_RUNS` in the place of `runs`. A rehearsal adds its limits
        to the name, so that it is never taken for the real run.
    """
    limits = {"steps": "DWIGEOM_MAX_STEPS", "mm": "DWIGEOM_VOXEL_SIZE"}
    cuts = [f"{n}-{unit}" for unit, key in limits.items() if (n := _whole_number(key))]
    return Path(os.getenv("DWIGEOM_RUNS") or "runs", "-".join([name, profile(), *cuts]))


def recipe_text(recipe: PathLike) -> str:
    """Return a recipe as TOML with no base, and with no rehearsal's variables applied."""
    return tomli_w.dumps(_merged({}, asdict(_read(recipe))))


def shipped_recipes() -> dict[str, Tables]:
    """Combine each model with each profile: a recipe is all the `[[settings]]` that name both."""
    recipes: Tables = {}
    for path in sorted(SHIPPED.glob("*.toml")):
        file = tomllib.loads(path.read_text("utf-8"))
        for settings in file["settings"]:
            models, profiles = settings.pop("models", file["models"]), settings.pop("profiles")
            for model, ending in product(models, profiles):
                name = f"{model}-{ending}".strip("-")
                start = {"format": file["format"], "model": {"name": model}}
                recipes[name] = _merged(recipes.get(name, start), settings)
    return recipes


def _merged(base: Tables, changes: Tables) -> Tables:
    """Merge tables key by key. A list is replaced whole. TOML has no None, so that is left out."""
    merged = dict(base)
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(old := base.get(key, {}), dict):
            merged[key] = _merged(old, value)
        elif value is not None:
            merged[key] = value
    return merged


def _read(recipe: PathLike) -> Recipe:
    if isinstance(recipe, str) and f"{recipe}-quick" in shipped_recipes():
        recipe = f"{recipe}-{profile()}"
    return parse_recipe(_with_bases(recipe, Path()), recipe)


def _with_bases(recipe: PathLike, folder: Path, *children: Path) -> Tables:
    """Return a shipped recipe's tables, or those of a file laid over those of its base."""
    shipped = shipped_recipes()
    if isinstance(recipe, str) and recipe in shipped:
        return shipped[recipe]
    if not os.path.exists(path := folder / recipe):  # noqa: PTH110, which allows any length
        guesses = ", ".join(get_close_matches(str(recipe), shipped, 3, 0))
        raise InputError(f"{path}: no such file; the nearest shipped recipes are {guesses}")
    if path.resolve() in children:
        raise InputError(f"{path}: its bases form a cycle")
    if path.suffix == ".safetensors":
        return read_header(path, "checkpoint").get("identity", {}).get("recipe", {})
    text = read_text(path, "recipe")
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from error
    check_format(tables.get("format"), FORMAT, path)
    if (base := (tables := migrated_recipe(tables)).pop("base", None)) is None:
        return tables
    with naming(f"{path}: its base"):
        if not (base and isinstance(base, str)):
            raise InputError(f"must be a recipe's name or a path, not {base!r}")
        return _merged(_with_bases(base, path.parent, *children, path.resolve()), tables)


def _coarsened(recipe: Recipe, voxel_size: int) -> Recipe:
    """Return the recipe with other voxels over the same field of view, and the fewest scans."""
    data, crop, scale = recipe.data, recipe.training.crop, recipe.model["voxel_size"] / voxel_size
    coarse = recipe.changed(
        model={"voxel_size": voxel_size},
        data={
            "scans": None if data.scanner == "random" else data.scans,
            "shape": data.shape and tuple(round(size * scale) for size in data.shape),
        },
        training={
            "crop": crop and max(round(crop * scale), min(crop, 8)),
            # Many CPUs are far slower in bfloat16.
            "mixed": recipe.training.mixed and torch.cuda.is_available(),
        },
    )
    return load_recipe(coarse)


def _whole_number(variable: str) -> int | None:
    if (text := os.getenv(variable)) and not text.isdecimal():
        raise InputError(f"{variable} must be a whole number, not {text!r}")
    return int(text) if text else None
