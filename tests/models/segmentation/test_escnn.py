"""The escnn model, and escnn as an outside check. `make escnn` runs these."""

import sys
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import pytest
import torch

import dwigeom
from dwigeom import InputError, geometry, models, nn
from dwigeom.models.segmentation import escnn as irreducible

pytestmark = pytest.mark.filterwarnings("ignore:::escnn", "ignore::DeprecationWarning")
CUBE = geometry.cube_group()
AXES = torch.tensor([[0.0, 0, 1], [0, -1, 0], [-1, 0, 0]])  # from a volume's axes to escnn's


@pytest.fixture(scope="module")
def escnn():
    if not find_spec("escnn"):
        pytest.skip("escnn is not installed; run `make escnn`")
    return irreducible._escnn()


def test_without_escnn_the_error_names_the_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "escnn.nn", None)
    monkeypatch.setattr(irreducible, "_escnn", irreducible._escnn.__wrapped__)
    with pytest.raises(InputError, match="make escnn"):
        models.build("escnn")


def test_the_icosahedral_groups_are_the_same(escnn):
    # Its elements as rotations, without the 40 s that `ico_group()` spends on representations.
    theirs = import_module("escnn.group.groups.ico")._grid("ico", parametrization="MAT")
    theirs, ours = torch.tensor(np.array(theirs)), geometry.icosahedral_group(dtype=torch.float64)

    def same(a, b):
        return len(a) == len(b) and torch.cdist(a.flatten(1), b.flatten(1)).amin(1).max() < 1e-6

    # An icosahedron can sit on the axes in two ways, a quarter turn apart.
    quarter = CUBE[1].double()
    assert same(ours, theirs) != same(quarter @ ours @ quarter.T, theirs)


def to_escnn(escnn, order):
    """Return the change of basis from our tensors of one order to escnn's."""
    points = torch.nn.functional.normalize(torch.randn(40, 3))
    theirs = escnn.kernels.HarmonicPolynomialR3Generator(2)(points @ AXES.T)
    ours = nn.tensor_field.basis.angular(order, points)
    return torch.linalg.lstsq(ours, theirs[:, order**2 : (order + 1) ** 2]).solution.T


def rank(*kernels):
    flat = torch.cat([torch.nn.functional.normalize(k.flatten(1)) for k in kernels])
    return int(torch.linalg.matrix_rank(flat, rtol=1e-4))


@pytest.mark.parametrize(("into", "out"), [(0, 0), (0, 1), (1, 1), (2, 1), (2, 2)])
def test_the_p_kernels_span_the_same_space(escnn, into, out):
    # Our bumps sum two distances each, so the spaces are compared on one sphere at a time.
    lengths = nn.tensor_field.basis.window(5, AXES).norm(dim=1).view(5, 5, 5)
    space = escnn.gspaces.rot3dOnR3(maximum_frequency=4)
    types = [space.type(space.irrep(order)) for order in (into, out)]
    layer = escnn.nn.R3Conv(
        *types,
        5,
        bias=False,
        rings=[0.0, 1.0, 2.0],
        sigma=[0.005, 0.6, 0.6],
        frequencies_cutoff=lambda r: 4 * (r > 0),
    )
    theirs, ours = [], []
    for _ in range(24):
        layer.weights.data.normal_()
        theirs.append(layer.expand_parameters()[0].detach())
        ours.append(nn.PConv([0] * into + [1], [0] * out + [1]).kernel().detach())
    theirs, raw = torch.stack(theirs), torch.stack(ours)
    ours = torch.einsum(
        "po,noixyz,ij->npjxyz", to_escnn(escnn, out), raw, to_escnn(escnn, into).inverse()
    )
    for radius in (0, 1, 2**0.5, 3**0.5, 2, 5**0.5, 6**0.5):
        a, b = (k[..., (lengths - radius).abs() < 1e-4] for k in (ours, theirs))
        if radius or into == out:
            assert rank(a) == rank(b) == rank(a, b) > 0
    if into or out:  # the control: the same kernels with two axes of space swapped
        ring = (lengths - 5**0.5).abs() < 1e-4
        assert rank(ours.mT[..., ring], theirs[..., ring]) > rank(theirs[..., ring])


def test_the_model_is_invariant_to_turning_the_head(escnn):
    model, table = models.build("escnn").eval(), geometry.hemisphere(20)
    window = 3 * torch.randn(7, 7, 7, 3, 1, 20)

    def output(pair):
        voxels = geometry.rotate_volume(window, pair[0])
        return model(model.sampling(voxels, table @ pair[1].T).movedim(3, 0)) - model.head.bias

    same = (CUBE[0], CUBE[0])
    geometry.assert_equivariant(output, same, [(r, r) for r in CUBE], lambda g, _: g)
    assert geometry.equivariance_error(output, same, [(CUBE[0], CUBE[1])], lambda g, _: g) > 0.01


def test_the_model_trains_and_its_weights_load(escnn, brain, tmp_path):
    (tmp_path / "r.toml").write_text(
        'format = 2\nmodel = {name = "escnn", voxel_size = 5}\n'
        'data = {source = "drawn", train = 1, validation = 1, test = 0}\n'
        "training = {epochs = 1, examples = 60, windows = 2, crop = 6, learning_rate = 2e-2}"
    )
    run = dwigeom.train(tmp_path / "r.toml", tmp_path / "run")
    labels = dwigeom.segment(brain.scan, model=tmp_path / "run").labels
    assert np.array_equal(labels, dwigeom.segment(brain.scan, model=run.model).labels)
    assert (labels == brain.tissue)[brain.tissue > 0].mean() > 0.65
