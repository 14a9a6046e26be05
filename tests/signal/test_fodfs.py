import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere
from dipy.reconst import csdeconv, mcsd

from dwigeom import datasets, signal
from dwigeom.geometry import harmonics, hemisphere
from dwigeom.signal.fodfs import responses

pytestmark = pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
PROBES = hemisphere(1000)
SPHERE = HemiSphere(xyz=PROBES.double().numpy())


def degrees(a, b):
    return (a * b).sum(-1).abs().clamp_max(1).acos().rad2deg()


def amplitudes(fodfs, order=8):
    return fodfs @ harmonics(PROBES, order).T


def white_voxels(scan):
    fa = signal.fractional_anisotropy(signal.fit_tensors(scan))
    index = (fa > 0.4).nonzero()
    return tuple(index[:: len(index) // 30].T)


def test_one_shell_agrees_with_dipys_deconvolution(brain):
    scan, voxels = brain.scan, white_voxels(brain.scan)
    response = responses(scan, scan.shells)[0, 0, :3], 1.0
    model = csdeconv.ConstrainedSphericalDeconvModel(
        gradient_table(scan.bvals, bvecs=scan.bvecs), response, sh_order_max=6
    )
    theirs = torch.tensor(model.fit(signal.attenuation(scan)[voxels].numpy()).odf(SPHERE))
    fodfs = signal.fit_fodfs(scan, 6)
    ours = amplitudes(fodfs[voxels], 6)
    assert degrees(PROBES[ours.argmax(1)], PROBES[theirs.argmax(1)]).median() < 5
    assert (ours.mean(1) / theirs.mean(1) - 1).abs().max() < 0.1
    assert ours.min() > -0.05 * ours.max() and not fodfs[~scan.mask].any()


def test_several_shells_agree_with_dipys_multi_tissue_fit():
    pytest.importorskip("cvxpy")
    bvals, bvecs = datasets.gradient_table({1000: 30, 2500: 40})
    subject = datasets.simulate(voxel_size=6.0, bvals=bvals, bvecs=bvecs)
    scan, voxels = subject.scan, white_voxels(subject.scan)
    kernels = mcsd.multi_shell_fiber_response(6, [0, 1000, 2500], *responses(scan, scan.shells))
    model = mcsd.MultiShellDeconvModel(gradient_table(bvals, bvecs=bvecs), kernels, sh_order_max=6)
    theirs = torch.tensor(model.fit(signal.attenuation(scan)[voxels].numpy()).odf(SPHERE))
    fodfs = signal.fit_fodfs(scan, 6)
    assert (amplitudes(fodfs[voxels], 6) - theirs).norm() < 0.06 * theirs.norm()
    csf, white, grey = (fodfs[subject.tissue == n][:, 0].median() for n in (1, 3, 4))
    assert white > 2 * grey and white > 5 * csf


def test_a_crossing_is_resolved_in_world_axes(oblique, tensor_scan):
    grid = oblique((8, 8, 8), hand=-1)
    fibres = torch.nn.functional.normalize(torch.tensor([[1.0, 2, 0.5], [2, -1, 1]]), dim=1)
    scans = [
        tensor_scan(grid, 2e-4 * torch.eye(3) + 1.3e-3 * v.outer(v), ((3000, 60),)) for v in fibres
    ]
    scan = scans[0]
    scan.data[4, 4, 4] = (scan.data[4, 4, 4] + scans[1].data[4, 4, 4]) / 2
    fodfs = signal.fit_fodfs(replace(scan, mask=scan.b0 > 0))
    assert fodfs.shape == (8, 8, 8, 45)
    values = amplitudes(fodfs[4, 4, 4])
    for fibre in fibres:
        near = degrees(PROBES, fibre) < 35
        assert degrees(PROBES[near][values[near].argmax()], fibre) < 4
    assert fodfs[4, 4, 4, 0] * math.sqrt(4 * math.pi) == pytest.approx(1, abs=0.1)


def test_root_densities_lie_on_the_sphere_with_finite_slopes():
    fodfs = torch.cat([torch.randn(5, 15), torch.zeros(1, 15)]).requires_grad_()
    points = signal.root_density(fodfs, hemisphere(45))
    points[:, 0].sum().backward()
    assert np.allclose(points.detach().norm(dim=1), 1) and fodfs.grad.isfinite().all()
    torch.testing.assert_close(points[-1], torch.full((45,), 45**-0.5))
    with pytest.raises(ValueError, match="coefficients, not 14"):
        signal.root_density(fodfs[:, 1:], hemisphere(45))


def test_a_background_tells_a_large_fodf_from_a_small_one_of_the_same_shape():
    fodfs = torch.zeros(2, 15)
    fodfs[:, 0] = torch.tensor([0.8, 0.1]) / math.sqrt(4 * math.pi)  # uniform, with those integrals
    torch.testing.assert_close(*signal.root_density(fodfs, hemisphere(45)))
    points = signal.root_density(fodfs, hemisphere(45), background=0.1)
    torch.testing.assert_close(points.norm(dim=1), torch.ones(2))
    torch.testing.assert_close(points[:, 45].square(), torch.tensor([0.1 / 1.0, 0.1 / 0.3]))
    with pytest.raises(ValueError, match="background"):
        signal.root_density(fodfs, hemisphere(45), background=-1)
