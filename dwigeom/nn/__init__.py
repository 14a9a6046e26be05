"""Layers and losses.

Each paper has one word, here and in `models/`, the recipes, the tests and the book:

- `steerable`: Cortés, Qu and Vemuri, registration of raw scans on R³ × S²
- `manifold`: Bouza, Yang and Vemuri, manifold-valued convolutions on fODFs
- `group`: Liu, bundle and group CNNs
- `tensor_field`: Müller, Golkov, Tomassini and Cremers, tensor fields in p and q

Every layer takes the batch first, then space, then what a voxel holds: (B, X, Y, Z, ...).

- Steerable layers hold (channels, directions) in a voxel, and a vector's six components after them.
- Group layers hold (vertices, turns, channels).
- Tensor-field layers hold (q, components), or the components alone.

A layer that reads one voxel at a time takes any leading axes, and the steerable layers also take
one volume with no batch axis.

The manifold layers alone have their channels before space, (B, C, X, Y, Z, M). There a whole point
of the sphere is one value, so this is the layout of `torch.nn.Conv3d` with a point in place of each
number, and `ManifoldFC` hands its distances straight to torch's own convolutions.

Layers work under autocast, `torch.compile` and `torch.export`, and can be copied and pickled.
Gradient tables, positions and statistics stay in at least single precision. Everything has second
derivatives.
"""

from dwigeom.nn.fields import FieldNorm, Fields, gate, pool, unpool
from dwigeom.nn.group.elements import group_elements, kernel_points
from dwigeom.nn.group.layers import GroupConv, Lift, Project, RotatedConv, WatsonSampling
from dwigeom.nn.losses import focal_loss, mmd_loss, mmd_weights, roughness
from dwigeom.nn.manifold import ManifoldConv, ManifoldFC
from dwigeom.nn.steerable.convolution import SteerableConv
from dwigeom.nn.steerable.unet import SteerableUNet as SteerableUNet
from dwigeom.nn.tensor_field.basis import tensor_rotation
from dwigeom.nn.tensor_field.layers import PConv, PQConv, QAverage, TensorGate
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
