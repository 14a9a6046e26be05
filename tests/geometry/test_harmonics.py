import math
from itertools import permutations

import numpy as np
import pytest
import torch
from dipy.core.geometry import cart2sphere
from dipy.core.sphere import Sphere
from dipy.reconst import shm
from dipy.reconst.shm import sh_to_sf_matrix
from torch.autograd import gradcheck
from torch.testing import assert_close

from dwigeom import geometry
from dwigeom.geometry import (
    cube_group,
    fit_harmonics,
    harmonic_orders,
    harmonic_rotation,
    harmonics,
    hemisphere,
    random_rotations,
    rotate_harmonics,
    rotation_matrix,
)
from dwigeom.io import load_image, save_image

F64 = {"dtype": torch.float64}
DIRECTIONS = torch.cat([hemisphere(90, **F64), torch.eye(3, **F64), -torch.eye(3, **F64)])


def near_gimbal_lock(gap):
    axes = torch.eye(3, **F64)
    x, y, z = rotation_matrix(axes * axes.new_tensor([0.7, math.pi / 2 - gap, -2]))
    return torch.stack([z @ y @ x, z @ y.T @ x])


@pytest.mark.parametrize("order", [0, 2, 8])
def test_basis_and_fit_match_dipy(order):
    basis, inverse = sh_to_sf_matrix(
        Sphere(xyz=DIRECTIONS.numpy()),
        sh_order_max=order,
        basis_type="tournier07",
        legacy=False,
        smooth=0.006,
    )
    assert_close(harmonics(DIRECTIONS, order).numpy(), basis.T)
    fitted = fit_harmonics(torch.eye(96, **F64), DIRECTIONS, order, smoothness=0.006)
    assert_close(fitted.numpy(), inverse)


def test_basis_matches_mrtrix(mrtrix, tmp_path):
    coefficients = torch.randn(2, 2, 2, 45)
    save_image(tmp_path / "sh.nii", coefficients.numpy(), np.eye(4))
    np.savetxt(tmp_path / "directions.txt", DIRECTIONS.numpy())
    mrtrix("sh2amp", tmp_path / "sh.nii", tmp_path / "directions.txt", tmp_path / "out.nii")
    ours = coefficients @ harmonics(DIRECTIONS.float(), 8).T
    assert_close(ours.numpy(), load_image(tmp_path / "out.nii")[0], atol=1e-4, rtol=0)


def test_basis_is_orthonormal():
    # Gauss–Legendre in z and equal steps in azimuth integrate these products exactly.
    z, weights = (torch.tensor(a)[:, None] for a in np.polynomial.legendre.leggauss(13))
    azimuth, radius = torch.arange(26, **F64) * math.pi / 13, (1 - z**2).sqrt()
    points = torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), z.expand(13, 26)], -1)
    basis = harmonics(points, 12)
    gram = torch.einsum("za,zai,zaj->ij", weights.expand(13, 26) * math.pi / 13, basis, basis)
    assert_close(gram, torch.eye(91, **F64))


@pytest.mark.parametrize(("dtype", "atol"), [(torch.float32, 5e-5), (torch.float64, 1e-11)])
@pytest.mark.parametrize("order", [0, 2, 8])
def test_rotation_matches_its_definition(order, dtype, atol):
    locks = [near_gimbal_lock(gap) for gap in (0, 1e-9, 1e-4)]
    rotations = torch.cat([random_rotations(9, **F64), cube_group(**F64), *locks]).to(dtype)
    g, c = DIRECTIONS.to(dtype), torch.randn(len(harmonic_orders(order)), dtype=dtype)
    turned, literal = rotate_harmonics(c, rotations), harmonics(g @ rotations, order) @ c
    assert_close(turned @ harmonics(g, order).T, literal, atol=atol, rtol=0)
    assert_close(turned, harmonic_rotation(rotations, order) @ c, atol=atol, rtol=0)


def test_rotation_is_a_representation_and_broadcasts():
    a, b = rotations = random_rotations(2, **F64)
    assert_close(harmonic_rotation(a @ b, 4), harmonic_rotation(a, 4) @ harmonic_rotation(b, 4))
    c = torch.randn(3, 1, 15, **F64)
    expected = (harmonic_rotation(rotations, 4) @ c[..., None])[..., 0]
    assert_close(rotate_harmonics(c, rotations), expected)


@pytest.mark.parametrize("vector", [(0, 0, 0), (0.3, -1, 2), (0, 1.5, 0)])
def test_rotation_gradients(vector):
    inputs = [t.requires_grad_() for t in (torch.randn(15, **F64), torch.tensor(vector, **F64))]
    assert gradcheck(lambda c, v: rotate_harmonics(c, rotation_matrix(v)), inputs)


def test_at_gimbal_lock_the_matrix_has_the_gradient_and_the_fast_path_stays_finite():
    lock, c = torch.eye(3, **F64).roll(-1, 0).requires_grad_(), torch.randn(15, **F64)
    assert gradcheck(lambda rotation: harmonic_rotation(rotation, 4) @ c, lock)
    assert torch.autograd.grad(rotate_harmonics(c, lock).sum(), lock)[0].isfinite().all()


def test_wrong_sizes_are_named():
    with pytest.raises(ValueError, match="even"):
        harmonics(DIRECTIONS, 3)
    with pytest.raises(ValueError, match="not 9"):
        rotate_harmonics(torch.ones(9), torch.eye(3))
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 96\), not \(5,\)"):
        fit_harmonics(torch.ones(5), DIRECTIONS, 2)


def their_basis(name, directions, order):
    if name == "e3nn":
        orders = list(range(0, order + 1, 2))
        return pytest.importorskip("e3nn.o3").spherical_harmonics(
            orders, directions, True, "integral"
        )
    _, theta, phi = cart2sphere(*directions.numpy().T)
    function = shm.real_sh_tournier if name == "mrtrix" else shm.real_sh_descoteaux
    return torch.from_numpy(function(order, theta, phi, legacy=name.endswith("legacy"))[0])


@pytest.mark.filterwarnings("ignore:The legacy")
@pytest.mark.parametrize("order", [2, 8])
@pytest.mark.parametrize(
    ("source", "target"),
    list(permutations(["mrtrix", "e3nn", "descoteaux07", "descoteaux07_legacy"], 2)),
)
def test_converted_harmonics_are_the_same_function_to_dipy_and_e3nn(source, target, order):
    directions = geometry.random_rotations(60, dtype=torch.float64)[:, 0]
    before, after = (their_basis(name, directions, order) for name in (source, target))
    coefficients = torch.randn(3, before.shape[1], dtype=torch.float64)
    converted = geometry.convert_harmonics(coefficients, source, target)
    torch.testing.assert_close(converted @ after.T, coefficients @ before.T)
    assert not torch.allclose(coefficients @ after.T, coefficients @ before.T, atol=0.01)


def test_an_unknown_basis_is_refused_with_the_known_ones():
    with pytest.raises(ValueError, match="descoteaux07_legacy"):
        geometry.convert_harmonics(torch.ones(6), "mrtrix", "dipy")
