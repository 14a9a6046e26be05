import torch
from torch.nn.functional import normalize
from torch.testing import assert_close

from dwigeom import geometry, nn


def test_the_frechet_mean_is_where_the_logs_cancel():
    points = normalize(torch.rand(7, 5, 9, dtype=torch.float64) ** 4, dim=-1)
    mean, chordal = geometry.frechet_mean(points, steps=30), normalize(points.sum(1), dim=-1)
    assert geometry.log(mean[:, None], points).sum(1).abs().max() < 1e-9
    assert geometry.log(chordal[:, None], points).sum(1).abs().max() > 1e-3
    assert_close(geometry.frechet_mean(points.transpose(0, 1), 0, 30), mean)


def test_manifold_fc_is_invariant_and_finite_on_equal_and_opposite_points():
    x = normalize(torch.rand(1, 4, 2, 2, 2, 6), dim=-1)
    rotation, layer = torch.linalg.qr(torch.randn(6, 6)).Q, nn.ManifoldFC()
    assert_close(layer(x @ rotation), layer(x))
    assert (layer(normalize(x * torch.arange(6), dim=-1)) - layer(x)).abs().max() > 0.05
    x[0, :, 0] = x[0, 0, 0].clone()
    x[0, 2:, 1] = -x[0, :2, 1]
    distances = layer(x.requires_grad_())
    distances.sum().backward()
    assert distances[0, :, 0].max() < 1e-6 and x.grad.isfinite().all()
