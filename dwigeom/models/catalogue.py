"""The networks by name: making, saving and loading them."""

from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch

from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.settings import check_settings
from dwigeom.models.base import Network
from dwigeom.models.registration import manifold, steerable, voxelmorph
from dwigeom.models.registration.base import RegistrationNetwork
from dwigeom.models.registration.refinement import Refinement
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.models.segmentation.baselines import CNN, MLP, S2CNN, RotatedCNN
from dwigeom.models.segmentation.bundle import SO3, Bundle
from dwigeom.models.segmentation.escnn import Irreducible
from dwigeom.models.segmentation.group import GroupCNN
from dwigeom.models.segmentation.tensor_field import TensorField
from dwigeom.models.segmentation.unet import PlainUNet, TensorUNet
from dwigeom.models.storage import MALFORMED, WEIGHTS_FILE, read_header, read_tensors, write_tensors
from dwigeom.models.symmetry import FibreCNN, TissueCNN

SHIPPED = Path(__file__).parent / "weights"
_LARGE = {"widths": (10, 20, 20, 40, 40, 20, 10)}
_MODELS: dict[str, tuple[type[Network], dict[str, Any]]] = {
    "voxelmorph": (voxelmorph.VoxelMorph, {}),
    "mvc": (manifold.MVC, {}),
    "mvvs": (manifold.MVVS, {}),
    "steerable": (steerable.Steerable, {}),
    "steerable-coupled": (steerable.CoupledSteerable, {}),
    "mlp": (MLP, {}),
    "s2cnn": (S2CNN, {}),
    "bundle": (Bundle, {}),
    "so3-small": (SO3, {}),
    "so3-large": (SO3, {"widths": (10, 20)}),
    "cnn-small": (CNN, {}),
    "cnn-large": (CNN, {"widths": (120, 120, 90)}),
    "rotated-cnn": (RotatedCNN, {}),
    "decoupled-small": (GroupCNN, {"kernels": "none"}),
    "decoupled-large": (GroupCNN, {"kernels": "none", **_LARGE}),
    "se3-part-small": (GroupCNN, {"kernels": "vertex"}),
    "se3-part-large": (GroupCNN, {"kernels": "vertex", **_LARGE}),
    "se3-small": (GroupCNN, {}),
    "se3-large": (GroupCNN, _LARGE),
    "pq-tensor-field": (TensorField, {"classes": ("other", "lesion"), "standardise": True}),
    "escnn": (Irreducible, {}),
    "unet": (PlainUNet, {}),
    "tensor-unet": (TensorUNet, {}),
    "tissue-cnn": (TissueCNN, {"equivariant": False, "standardise": True}),
    "tissue-tensor-field": (TissueCNN, {"standardise": True}),
    "fibre-cnn": (FibreCNN, {"equivariant": False}),
    "fibre-tensor-field": (FibreCNN, {}),
}
_TASKS = {
    None: Network,
    "registration": RegistrationNetwork,
    "segmentation": SegmentationNetwork,
    "fibres": FibreCNN,
}


def names(task: Literal["registration", "segmentation", "fibres"] | None = None) -> list[str]:
    """List the models.

    Args:
        task: give only those for this.

    Returns:
        The names that `build` knows.
    """
    return [name for name, (kind, _) in _MODELS.items() if issubclass(kind, _TASKS[task])]


def checked(table: dict[str, Any]) -> dict[str, Any]:
    """Return a model's `name` and all its options, or name the one that is wrong."""
    options = dict(table)
    if (name := options.pop("name", None)) not in names():
        fault = f"{name!r} is not a model" if name else "model.name is missing"
        raise InputError(f"{fault}; choose from {', '.join(names())}")
    kind, preset = _MODELS[name]
    refinement = options.pop("refinement", {}) if name in names("registration") else {}
    options = {"name": name} | check_settings(kind, preset | options, "model")
    settings = partial(check_settings, partial(Refinement, None), table="model.refinement")
    if settings(refinement) != settings({}):
        options["refinement"] = settings(refinement)
    return options


def _made(name: str, **options: Any) -> Any:
    own = {key: value for key, value in options.items() if key != "refinement"}
    model = _MODELS[name][0](**own)
    model.name, model.base, model.options = name, name, options
    return Refinement(model, **options["refinement"]) if "refinement" in options else model


def _shipped_options(path: Path) -> dict[str, Any]:
    options = read_header(path, "weights")["options"]
    return {key: tuple(x) if isinstance(x, list) else x for key, x in options.items()}


def build(name: str, /, **options: Any) -> Network:
    """Make an untrained network. Its weights are drawn from torch's global random state.

    It is not the network that `load(name)` gives. It has the defaults of its class, and runs once,
    as in its paper; the shipped one has other options, and is iterated. Printing it says which.

    Args:
        name: one of `names()`.
        options: the arguments of that model's class. For registration, `refinement` may be a
            dictionary of those of `Refinement`, which then wraps the network.

    Returns:
        The network, in training mode.

    >>> print(build("mvc").untrained)  # doctest: +ELLIPSIS
    untrained; the shipped one has squarings=3, standardise=True, background=0.06, refinement=...
    >>> build("mvc", **load("mvc").options).iterations
    6
    """
    model = _made(**checked(options | {"name": name}))
    if (path := SHIPPED / f"{name}.safetensors").exists():
        shipped = _shipped_options(path).items()
        others = ", ".join(f"{key}={x}" for key, x in shipped if x != model.options.get(key))
        model.untrained += f"; the shipped one has {others or 'these options'}"
    return model


def with_module(module: torch.nn.Module | None, name: Any = None, /, **options: Any) -> Network:
    """Make a network of a module of your own, as `train` and `load` do with their `model`.

    A `Network` says itself which input it wants. Any other module takes the place of the layers of
    one of ours, which gives it its input and its loss:

    - for "voxelmorph", it maps the mean and the difference of two FA maps (1, 2, X, Y, Z) to a
      velocity (1, 3, ⌈X/2⌉, ⌈Y/2⌉, ⌈Z/2⌉) in voxels. For the others, it replaces their `unet` too.
    - for segmentation, it maps samples (B, X, Y, Z, channels, points) to logits
      (B, x, y, z, classes), and for fibres to five numbers of order 2. It must have an odd
      `receptive_field`, in voxels to a side. Its convolutions may be padded or not.

    Args:
        module: yours, which is copied; or None for `build`'s own layers.
        name: the model that gives the input and the loss, as for `build`.
        options: that model's.

    Returns:
        The network. A plain module is its `unet` for registration, and otherwise its `body`.
    """
    if isinstance(module := deepcopy(module), Network):
        # One of ours may have been edited, so its name is no longer enough to load it by.
        module.name += " (edited)" * (module.name in names())
        return module
    model = build(name, **options)
    if module is not None:
        model.adopt(module)
        model.name, model.untrained = type(module).__name__, "untrained"
    return model


def save(model: Network, path: PathLike) -> None:
    """Write a network's weights, with its name, options and provenance, and none of its code.

    Args:
        model: from `build`, `load` or `train`, or a `Network` of your own.
        path: the file, in the safetensors format.
    """
    facts = {key: getattr(model, key) for key in ("base", "options", "provenance")}
    tensors = model.unwrapped.state_dict()
    write_tensors(Path(path), "weights", tensors, {"model": model.name, **facts})


def _weights_file(name_or_path: PathLike) -> Path:
    is_name = name_or_path in names()
    path = SHIPPED / f"{name_or_path}.safetensors" if is_name else Path(name_or_path)
    if (path := path / WEIGHTS_FILE if path.is_dir() else path).exists():
        return path
    shipped = f"the shipped models are {', '.join(sorted(x.stem for x in SHIPPED.iterdir()))}"
    if is_name:
        remedy = f"To make some: dwigeom train {name_or_path}-quick -o DIR"
        raise InputError(f"{name_or_path} comes with no weights; {shipped}. {remedy}")
    raise InputError(f"{path}: no such file; {shipped}")


def load(name_or_path: PathLike, *, model: torch.nn.Module | None = None) -> Network:
    """Read a trained network. No code that the file names is imported or run.

    Args:
        name_or_path: a model's name for the weights that come with dwigeom, or the path of a
            weights file or of a run's folder. Write `./voxelmorph` for a folder of that name.
        model: for the weights of a module of your own, a new one like it. It is copied.

    Returns:
        The network on the CPU, ready to predict.
    """
    tensors, header = read_tensors(path := _weights_file(name_or_path), "weights")
    try:
        name = header["model"]
        if name not in names() and model is None:
            raise InputError(f"{name} is not ours; in Python, give `models.load` a model like it")
        with torch.random.fork_rng(devices=[]):
            if model is not None:
                network = with_module(model, header.get("base", name), **header["options"])
            elif path.parent == SHIPPED:  # spared the checks, which take seconds to import
                network = _made(name, **_shipped_options(path))
            else:
                with torch.device("meta"):  # so that a stranger's file cannot allocate at will
                    network = build(name, **header["options"])
        network.unwrapped.load_state_dict(tensors, assign=True)
        network.provenance = dict(header["provenance"])
    except MALFORMED as error:
        if isinstance(error.__cause__, ImportError):  # the file is sound, and an extra is missing
            raise
        raise InputError(f"{path}: does not describe a model that can be made ({error})") from error
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise InputError(f"{path}: holds weights that are not finite")
    return network.eval()
