"""Weights on disk: safetensors with a JSON header, so that loading them runs no code."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from dwigeom import __version__
from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike, atomic
from dwigeom.io.settings import check_format
from dwigeom.models.base import Network
from dwigeom.models.catalogue import build, names

FORMATS = {"weights": 1, "checkpoint": 2}
WEIGHTS_FILE = "weights.safetensors"
SHIPPED = Path(__file__).parent / "weights"
_MALFORMED: Any = (KeyError, TypeError, ValueError, RuntimeError)


def write_tensors(path: Path, kind: str, tensors: dict[str, Tensor], facts: dict[str, Any]) -> None:
    header = {"kind": kind, "format": FORMATS[kind], "dwigeom": __version__, **facts}
    tensors = {key: value.detach().cpu().contiguous().clone() for key, value in tensors.items()}
    with atomic(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {"dwigeom": json.dumps(header)}))


def read_tensors(path: Path, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["dwigeom"])
            found = header["kind"]
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, *_MALFORMED) as error:
        raise InputError(
            f"{path}: is damaged, or is not a dwigeom {kind} file ({error})"
        ) from error
    if found != kind:
        raise InputError(f"{path}: is a {found} file, not a {kind} file")
    check_format(header.get("format"), FORMATS[kind], path)
    return tensors, header


def save(model: Network, path: PathLike) -> None:
    """Write the weights of a model from `build`, with its name, options and provenance."""
    if model.name not in names():
        raise InputError(f"{model.name} did not come from models.build, so it could not be loaded")
    facts = {"model": model.name, "options": model.options, "provenance": model.provenance}
    write_tensors(Path(path), "weights", model.state_dict(), facts)


def load(name_or_path: PathLike) -> Network:
    """Return a trained network on the CPU, ready to predict.

    Give a model's name for the weights that come with dwigeom, or the path of a weights file or
    of a training run's folder. A bare name always means the former: write `./voxelmorph` for a
    folder of that name.
    """
    path = (
        SHIPPED / f"{name_or_path}.safetensors" if name_or_path in names() else Path(name_or_path)
    )
    if path.is_dir():
        path /= WEIGHTS_FILE
    if not path.exists():
        shipped = ", ".join(name for name in names() if (SHIPPED / f"{name}.safetensors").exists())
        if name_or_path in names():
            raise InputError(
                f"{name_or_path} comes with no weights; the shipped models are {shipped}. "
                f"To make some: dwigeom train {name_or_path}-quick -o DIR"
            )
        raise InputError(f"{path}: no such file; the shipped models are {shipped}")
    tensors, header = read_tensors(path, "weights")
    # Nothing is allocated for a stranger's file until its shapes are known to fit. Our own are
    # spared that, as the first arithmetic on "meta" takes seconds to import torch's compiler.
    device = torch.device("cpu" if path.parent == SHIPPED else "meta")
    try:
        with device, torch.random.fork_rng(devices=[]):
            model = build(header["model"], **header["options"])
        model.load_state_dict(tensors, assign=True)
        model.provenance = dict(header["provenance"])
    except _MALFORMED as error:
        if isinstance(error.__cause__, ImportError):  # the file is sound, and an extra is missing
            raise
        raise InputError(f"{path}: does not describe a model of this release ({error})") from error
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path}: holds weights that are not finite")
    return model.eval()
