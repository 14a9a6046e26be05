"""The one migration: from the recipes, weights and checkpoints of earlier formats to today's."""

from typing import Any

from torch import Tensor

Tables = dict[str, Any]  # as TOML or JSON holds them

# The options of format 1 that have left a paper's class, and their names where they are now.
_REFINEMENT = {"passes": "iterations", "swap": "symmetric", "relax": "sigma", "doubt": "shrinkage"}
_LOSS = {"labels": "label_weight", "swelling": "jacobian_weight"}
_SOURCES: dict[str, Tables] = {
    "simulated": {"source": "drawn"},
    "varied": {"source": "drawn", "scanner": "random"},
    "visits": {"source": "people", "scanner": "random"},
    "copies": {"source": "folder", "deformed": True},
    "scan": {"source": "folder"},
}


def _taken(table: Tables, names: dict[str, str]) -> Tables:
    return {new: table.pop(old) for old, new in names.items() if old in table}


def migrated_recipe(tables: Tables) -> Tables:
    """Rewrite a recipe of format 1, which may give only what differs from its base."""
    parts = [tables.get(key, {}) for key in ("model", "data", "training")]
    if tables.get("format") != 1 or not all(isinstance(part, dict) for part in parts):
        return tables
    model, data, training = map(dict, parts)
    model |= _taken(model, {"ballast": "background"})
    if refinement := _taken(model, _REFINEMENT):
        model["refinement"] = refinement
    training |= _taken(model, _LOSS)
    if "source" in data:  # one word said what three settings say now
        data = (
            {"scanner": "fixed", "deformed": False} | data | _SOURCES.get(str(data["source"]), {})
        )
    tables = tables | {"format": 2, "model": model, "data": data, "training": training}
    if isinstance(base := tables.get("base"), str) and base.endswith(("-quick", "-full")):
        tables["base"] = base.replace("-people-", "-")
    return tables


def migrated_header(header: Tables) -> Tables:
    """Rewrite the header of weights or of a checkpoint, whichever their format."""
    if header["kind"] == "weights" and header["format"] == 1:
        header["options"] = migrated_recipe({"format": 1, "model": header["options"]})["model"]
    if header["kind"] == "checkpoint" and header["format"] == 1:  # saved only at a validation
        last = header["log"][-1]
        header |= {"step": last["step"], "seconds": last["seconds"], "losses": []}
    header.setdefault("probe", None)
    origin = header.get("provenance") or header.get("identity", {})
    if "recipe" in origin:
        origin.setdefault("start", None)
        origin["recipe"] = migrated_recipe(origin["recipe"])
    return header


def migrated_tensor(name: str, tensor: Tensor) -> tuple[str, Tensor]:
    """Checkpoints of formats 1 and 2 held Muon's momentum in the shape of its weight."""
    if name.startswith("optimiser.") and name.endswith("/momentum"):
        return f"{name}_buffer", tensor.reshape(len(tensor), -1)
    return name, tensor
