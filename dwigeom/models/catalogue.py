"""The networks by name."""

from typing import Any, Literal

from dwigeom.io import InputError
from dwigeom.io.settings import check_settings
from dwigeom.models.base import Network
from dwigeom.models.registration.base import RegistrationNetwork
from dwigeom.models.registration.manifold import MVC, MVVS
from dwigeom.models.registration.steerable import CoupledSteerable, Steerable
from dwigeom.models.registration.voxelmorph import VoxelMorph
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.models.segmentation.baselines import CNN, MLP, S2CNN, RotatedCNN
from dwigeom.models.segmentation.bundle import SO3, Bundle
from dwigeom.models.segmentation.escnn import Irreducible
from dwigeom.models.segmentation.group import GroupCNN
from dwigeom.models.segmentation.tensor_field import TensorField
from dwigeom.models.segmentation.unet import PlainUNet, TensorUNet
from dwigeom.models.twins import FibreTwin, TissueTwin

_LARGE = {"widths": (10, 20, 20, 40, 40, 20, 10)}
_MODELS: dict[str, tuple[type[Network], dict[str, Any]]] = {
    "voxelmorph": (VoxelMorph, {}),
    "mvc": (MVC, {}),
    "mvvs": (MVVS, {}),
    "steerable": (Steerable, {}),
    "steerable-coupled": (CoupledSteerable, {}),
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
    "tissue-cnn": (TissueTwin, {"equivariant": False, "standardise": True}),
    "tissue-tensor-field": (TissueTwin, {"standardise": True}),
    "fibre-cnn": (FibreTwin, {"equivariant": False}),
    "fibre-tensor-field": (FibreTwin, {}),
}
_TASKS = {
    None: Network,
    "registration": RegistrationNetwork,
    "segmentation": SegmentationNetwork,
    "fibres": FibreTwin,
}


def names(task: Literal["registration", "segmentation", "fibres"] | None = None) -> list[str]:
    """Return the names that `build` knows, or those for one `task`."""
    return [name for name, (kind, _) in _MODELS.items() if issubclass(kind, _TASKS[task])]


def build(name: str, /, **options: Any) -> Network:
    """Make an untrained network. Its weights are drawn from torch's global random state.

    >>> build("voxelmorph", channels=[4, 8]).options["channels"]
    (4, 8)
    """
    if not isinstance(name, str) or name not in _MODELS:
        raise InputError(f"{name!r} is not a model; choose from {', '.join(_MODELS)}")
    kind, preset = _MODELS[name]
    options = check_settings(kind, preset | options, "model.")
    model = kind(**options)
    model.name, model.options = name, options
    return model
