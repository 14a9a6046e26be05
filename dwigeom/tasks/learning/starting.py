"""Fine-tuning: starting a run from trained weights, whose outputs may be other ones."""

from typing import Any

import torch

from dwigeom import models
from dwigeom.datasets.cohort import digest
from dwigeom.datasets.studies import tie
from dwigeom.io import InputError
from dwigeom.models.migration import Tables
from dwigeom.training.recipe import Recipe


def seen_by(provenance: Tables) -> set[str]:
    """Return the `ties` of all that some weights have learnt from, also in earlier runs."""
    used = provenance.get("subjects", {})
    names = used.get("reference", ""), *used.get("train", ()), *used.get("validation", ())
    own = provenance.get("ties") or map(tie, filter(None, names))
    return {*own, *(provenance.get("start") or {}).get("seen", ())}


def origin(source: Any) -> Tables | None:
    """Return what a run records of a network that it starts from, if that has been trained."""
    if not (provenance := getattr(source, "provenance", None)):
        return None
    weights = digest(*(x.numpy(force=True).tobytes() for x in source.parameters()))
    return {"model": source.name, "weights": weights, "seen": sorted(seen_by(provenance))}


def options_from(source: models.Network, recipe: Recipe) -> Tables:
    """Return the network that has the layers of `source`, and learns what the recipe asks for."""
    wanted, given = recipe.model, source.options
    task = recipe.build().task
    if task == source.task != "study":
        return (
            {"name": source.name}
            | given
            | {k: wanted[k] for k in ("classes", "alpha") if k in wanted}
        )
    if task != "study" or source.task not in ("study", "structures"):
        raise InputError(
            f"{wanted['name']} cannot start from {source.name}, which has another task"
        )
    is_plain = "channels" in given or given.get("equivariant") is False
    types = given.get("types") or [(width, 0, 0) for width in given.get("channels", ())]
    return wanted | {
        "name": "study-unet" if is_plain else "study-tensor-unet",
        "equivariant": not is_plain,
        "types": types or [*zip(given["scalars"], given["vectors"], given["tensors"], strict=True)],
        "upright": wanted["upright"] and given.get("upright", True),
        "voxel_size": wanted["voxel_size"] or source.voxel_size,
    }


@torch.no_grad()
def inherit(model: models.Network, source: models.Network) -> None:
    """Copy the weights that fit. A U-Net may gain channels: its new inputs then start at zero."""
    trained = source.unwrapped.state_dict()
    for key, weight in model.unwrapped.state_dict().items():
        if (old := trained.get(key)) is None:
            continue
        if old.shape == weight.shape or key.startswith("unet."):
            shared = tuple(map(slice, map(min, old.shape, weight.shape)))
            weight[shared[:1]] = 0
            weight[shared] = old[shared]
