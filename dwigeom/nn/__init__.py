"""Layers and losses."""

from dwigeom.nn.fields import FieldNorm, Fields, gate, pool, unpool
from dwigeom.nn.group import (
    GroupConv,
    Lift,
    Project,
    RotatedConv,
    WatsonSampling,
    group_elements,
    kernel_points,
)
from dwigeom.nn.losses import focal_loss, mmd_loss, mmd_weights, roughness
from dwigeom.nn.manifold import ManifoldConv, ManifoldFC
from dwigeom.nn.steerable import SteerableConv
from dwigeom.nn.steerable_unet import SteerableUNet as SteerableUNet
from dwigeom.nn.tensor_basis import tensor_rotation
from dwigeom.nn.tensor_fields import PConv, PQConv, QAverage, TensorGate
from dwigeom.nn.unet import UNet as UNet

__all__ = [
    "FieldNorm",
    "Fields",
    "GroupConv",
    "Lift",
    "ManifoldConv",
    "ManifoldFC",
    "PConv",
    "PQConv",
    "Project",
    "QAverage",
    "RotatedConv",
    "SteerableConv",
    "TensorGate",
    "WatsonSampling",
    "focal_loss",
    "gate",
    "group_elements",
    "kernel_points",
    "mmd_loss",
    "mmd_weights",
    "pool",
    "roughness",
    "tensor_rotation",
    "unpool",
]
