"""Spheres, harmonics, groups and their actions: tensors in, tensors out.

Angles, rotations, fits and positions are worked out in at least single precision, also under
autocast and from tensors in half precision.
"""

# What is imported here but is not in `__all__` serves the rest of the library.
# ruff: noqa: F401
from dwigeom.geometry.conventions import (
    check_choice,
    check_shape,
    constant,
    full_precision,
    placed,
    widened,
)
from dwigeom.geometry.equivariance import assert_equivariant, equivariance_error
from dwigeom.geometry.grid import Grid, mapped, rotate_volume, sample, unmask, window
from dwigeom.geometry.groups import cayley_table, cube_group, icosahedral_group, icosahedron
from dwigeom.geometry.harmonics import (
    convert_harmonics,
    fit_harmonics,
    fit_matrix,
    harmonic_orders,
    harmonic_rotation,
    harmonics,
    order_of,
    rotate_harmonics,
)
from dwigeom.geometry.interpolation import (
    angular_weights,
    harmonic_weights,
    stable_order,
    watson_weights,
)
from dwigeom.geometry.motions import (
    act,
    polar_rotation,
    random_rotations,
    rigid_motion,
    rotation_matrix,
    transform_points,
)
from dwigeom.geometry.recompute import at_a_time, recompute
from dwigeom.geometry.sphere import (
    distance,
    dot,
    exp,
    frechet_mean,
    hemisphere,
    log,
    project,
    transport,
)

__all__ = [
    "Grid",
    "act",
    "angular_weights",
    "assert_equivariant",
    "cayley_table",
    "convert_harmonics",
    "cube_group",
    "distance",
    "equivariance_error",
    "exp",
    "fit_harmonics",
    "frechet_mean",
    "harmonic_orders",
    "harmonic_rotation",
    "harmonic_weights",
    "harmonics",
    "hemisphere",
    "icosahedral_group",
    "icosahedron",
    "log",
    "polar_rotation",
    "random_rotations",
    "rigid_motion",
    "rotate_harmonics",
    "rotate_volume",
    "rotation_matrix",
    "sample",
    "transform_points",
    "transport",
    "watson_weights",
]
