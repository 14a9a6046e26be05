"""The networks by name: making, saving and loading them."""

from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.settings import check_settings
from dwigeom.models.base import Network, description, is_ours, settings
from dwigeom.models.migration import Tables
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
from dwigeom.models.study import StudyUNet
from dwigeom.models.symmetry import FibreCNN, TissueCNN

SHIPPED = Path(__file__).parent / "weights"
_LARGE = (10, 20, 20, 40, 40, 20, 10)
_MODELS: Tables = {
    "voxelmorph": partial(voxelmorph.VoxelMorph),
    "mvc": partial(manifold.MVC),
    "mvvs": partial(manifold.MVVS),
    "steerable": partial(steerable.Steerable),
    "steerable-coupled": partial(steerable.CoupledSteerable),
    "mlp": partial(MLP),
    "s2cnn": partial(S2CNN),
    "bundle": partial(Bundle),
    "so3-small": partial(SO3),
    "so3-large": partial(SO3, widths=(10, 20)),
    "cnn-small": partial(CNN),
    "cnn-large": partial(CNN, widths=(120, 120, 90)),
    "rotated-cnn": partial(RotatedCNN),
    "decoupled-small": partial(GroupCNN, kernels="none"),
    "decoupled-large": partial(GroupCNN, kernels="none", widths=_LARGE),
    "se3-part-small": partial(GroupCNN, kernels="vertex"),
    "se3-part-large": partial(GroupCNN, kernels="vertex", widths=_LARGE),
    "se3-small": partial(GroupCNN),
    "se3-large": partial(GroupCNN, widths=_LARGE),
    "pq-tensor-field": partial(TensorField, classes=("other", "lesion"), standardise=True),
    "escnn": partial(Irreducible),
    "unet": partial(PlainUNet),
    "tensor-unet": partial(TensorUNet),
    "tissue-cnn": partial(TissueCNN, equivariant=False, standardise=True),
    "tissue-tensor-field": partial(TissueCNN, standardise=True),
    "fibre-cnn": partial(FibreCNN, equivariant=False),
    "fibre-tensor-field": partial(FibreCNN),
    "study-unet": partial(StudyUNet, equivariant=False),
    "study-tensor-unet": partial(StudyUNet),
}
_TASKS = {
    None: Network,
    "registration": RegistrationNetwork,
    "segmentation": SegmentationNetwork,
    "fibres": FibreCNN,
    "study": StudyUNet,
}


def names(
    task: Literal["registration", "segmentation", "fibres", "study"] | None = None,
) -> list[str]:
    """List the models.

    Args:
        task: give only those for this.

    Returns:
        The names that `build` knows.
    """
    return [name for name, preset in _MODELS.items() if issubclass(preset.func, _TASKS[task])]


def checked(table: Tables) -> Tables:
    """Return a model's `name` and all its options, or name the one that is wrong."""
    options = dict(table)
    if (name := options.pop("name", None)) not in names():
        fault = f"{name!r} is not a model" if name else "model.name is missing"
        raise InputError(f"{fault}; choose from {', '.join(names())}")
    preset = _MODELS[name]
    refinement = options.pop("refinement", {}) if name in names("registration") else {}
    options = {"name": name} | check_settings(preset.func, preset.keywords | options, "model")
    check = partial(check_settings, partial(Refinement, None), table="model.refinement")
    if refinement != {} and (refinement := check(refinement)) != check({}):
        options["refinement"] = refinement
    return options


def _made(name: str, **options: Any) -> Any:
    own = {key: value for key, value in options.items() if key != "refinement"}
    model: Any = _MODELS[name](**own)
    model.name, model.options = name, options
    model = Refinement(model, **options["refinement"]) if "refinement" in options else model
    model.as_built = description(model)
    return model


def _shipped_options(path: Path) -> Tables:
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


def with_module(module: nn.Module | None, name: Any = None, /, **options: Any) -> Network:
    """Make a network of a module of your own, as `train` and `load` do with their `model`.

    A `Network` says itself which input it wants. Any other module takes the place of the layers of
    one of ours, which gives it its input and its loss:

    - for "voxelmorph", it maps the mean and the difference of two FA maps (1, 2, X, Y, Z) to a
      velocity (1, 3, ⌈X/2⌉, ⌈Y/2⌉, ⌈Z/2⌉) in voxels.
    - for "mvc" and "mvvs", it replaces only the U-Net, and maps distances (1, head[-1], x, y, z)
      to that velocity. With `stride=2` they are at its resolution already.
    - for "steerable", it maps signals (X, Y, Z, 2·shells, N) and their directions (N, 3) to a
      velocity (⌈X/2⌉, ⌈Y/2⌉, ⌈Z/2⌉, N, 6).
    - for segmentation, it maps samples (B, X, Y, Z, channels, points) to logits
      (B, x, y, z, classes), and for fibres to five numbers of order 2. It must have an odd
      `receptive_field`, in voxels to a side. It may pad, pool and normalise, since it predicts on
      patches of the size that it was trained on: `training.crop` + `receptive_field` − 1.
    - for a study, it replaces the U-Net, and maps (B, X, Y, Z, 17 + 6·shells) to features
      (B, X, Y, Z, scalars + 5·tensors), as `model.features` counts them. It learns on cubes of
      `training.crop`, and predicts on a whole brain.

    Args:
        module: yours, which is copied; or None for `build`'s own layers.
        name: the model that gives the input and the loss, as for `build`.
        options: that model's.

    Returns:
        The network. A module is its `unet` for registration or a study, and else its `body`.
    """
    if module is None:
        return build(name, **options)
    if any(map(nn.parameter.is_lazy, module.parameters())):
        raise InputError(f"{type(module).__name__} has lazy layers; call it once to size them")
    if isinstance(module := deepcopy(module), Network):
        return module
    model = build(name, **options)
    model.adopt(module)
    model.name, model.input_model, model.as_built = type(module).__name__, name, None
    return model


def save(model: Network, path: PathLike) -> None:
    """Write a network's weights, with its name, options and provenance, and none of its code.

    Args:
        model: from `build`, `load` or `train`, or a `Network` of your own. One of ours that has
            been edited since it was built counts as your own.
        path: the file, in the safetensors format.
    """
    if not isinstance(model, Network):
        raise InputError(f"{type(model).__name__} is not a Network; save the `model` of its run")
    facts = {key: getattr(model, key) for key in ("input_model", "options", "provenance")}
    facts |= {"model": model.name, "settings": None if is_ours(model) else settings(model)}
    write_tensors(Path(path), "weights", model.unwrapped.state_dict(), facts)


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


def load(name_or_path: PathLike, *, model: nn.Module | None = None) -> Network:
    """Read a trained network. No code that the file names is imported or run.

    Args:
        name_or_path: a model's name for the weights that come with dwigeom, or the path of a
            weights file or of a run's folder. Write `./voxelmorph` for a folder of that name.
        model: for the weights of a module of your own, a new one like it. It is copied.

    Returns:
        The network on the CPU, ready to predict.
    """
    tensors, header = read_tensors(path := _weights_file(name_or_path), "weights")
    stored = header.get("settings") or {}
    if stored and model is None:
        raise InputError(
            f"{path}: holds a network of your own, or an edited one; in Python, give "
            "`models.load` a model like it"
        )
    try:
        name = header.get("input_model") or header["model"]
        with torch.random.fork_rng([]):
            if model is not None:
                network = with_module(model, name, **header["options"])
            elif path.parent == SHIPPED:  # spared the checks, which take seconds to import
                network = _made(name, **_shipped_options(path))
            else:
                with torch.device("meta"):  # so that a stranger's file cannot allocate at will
                    network = build(name, **header["options"])
        for key, value in settings(network).items():
            if value != stored.get(key, value):
                raise InputError(f"it was saved with {key} = {stored[key]}, not {value}")
        network.unwrapped.load_state_dict(tensors, assign=model is None)
        network.provenance = dict(header["provenance"])
    except MALFORMED as error:
        if isinstance(error.__cause__, ImportError):  # the file is sound, and an extra is missing
            raise
        raise InputError(f"{path}: does not fit the model ({error})") from error
    # A buffer of the reader's may be infinite on purpose, such as an attention mask.
    if not all(x.isfinite().all() for x in (network.parameters() if stored else tensors.values())):
        raise InputError(f"{path}: holds weights that are not finite")
    return network.eval()
