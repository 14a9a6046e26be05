"""What any registration network may have added: iterative refinement, and terms in its loss."""

import copy
import pickle
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from dwigeom import InputError, models, tasks
from dwigeom.geometry import Grid
from dwigeom.signal import smooth
from dwigeom.tasks.learning import RegistrationTask

GRID = Grid.centred((12, 11, 10), 2.5)
SIZES = {
    "voxelmorph": ({"channels": [4]}, ()),
    "mvvs": ({"channels": [4], "order": 2, "directions": 8}, (6,)),
    "steerable": ({"scalars": [2, 2], "vectors": [1, 2], "squarings": 1}, (1, 6)),
}
EACH = pytest.mark.parametrize("name", SIZES)


def network(name, **options):
    """Return a network whose velocity is not small, and a smooth pair for it."""
    size, shape = SIZES[name]
    torch.manual_seed(0)
    model = models.build(name, **size, refinement=options).eval()
    torch.nn.init.normal_(model.unet.head.weight, std=0.05)
    return model, *(smooth(torch.rand(*GRID.shape, *shape), GRID, 2.0) for _ in range(2))


def loss_of(model, **weights):
    recipe = tasks.load_recipe("voxelmorph-quick").changed(training=weights)
    return RegistrationTask(model, recipe, None).loss


def shifting(model, moving, millimetres):
    """Make the network answer with one shift along x, whatever it sees."""
    velocity = torch.zeros_like(model(moving, moving))
    velocity[..., 0] = millimetres
    model.unwrapped.forward = lambda *pair: velocity
    return velocity


@EACH
def test_a_second_iteration_sees_the_first_one_s_warp(name):
    model, moving, fixed = network(name, iterations=2)
    first = model(moving, fixed)
    both = model.velocity(moving, fixed)
    assert_close(both, first + model(model.warped(moving, first), fixed))
    assert not torch.allclose(both, 2 * first, atol=1e-5)


@EACH
def test_a_trained_network_smooths_the_sum_after_each_iteration(name):
    model, moving, fixed = network(name, iterations=2, sigma=4.0)
    once = model(moving, fixed)
    coarse = Grid.centred(once.shape, 5.0)
    first = smooth(once, coarse, 4.0)
    second = smooth(first + model(model.warped(moving, first), fixed), coarse, 4.0)
    assert_close(model.velocity(moving, fixed), second)
    assert not torch.allclose(first, once, atol=1e-5)
    model.train()
    assert_close(model.velocity(moving, fixed, iterations=1), model(moving, fixed))


def test_training_takes_up_to_four_iterations_and_validation_all():
    model, moving, fixed = network("voxelmorph", iterations=6)
    calls = []
    model.network.register_forward_hook(lambda *_: calls.append(1))

    def count():
        calls.clear()
        model.loss(moving, fixed)
        return len(calls)

    assert count() == 6
    model.train()
    assert {count() for _ in range(24)} == {1, 2, 3, 4}


@EACH
def test_warped_features_follow_the_flow(name):
    model, moving, _ = network(name)
    warped = model.warped(moving, shifting(model, moving, 2.5))
    assert_close(warped, moving[[*range(1, 12), 11]], atol=1e-4, rtol=0)


@EACH
@pytest.mark.parametrize("swap", [True, False])
def test_swapping_leaves_equal_scans_where_they_are(name, swap):
    model, moving, _ = network(name, symmetric=swap, iterations=2)
    assert (model.velocity(moving, moving).abs().max() < 1e-3) == swap


@EACH
@pytest.mark.parametrize(("size", "kept"), [(0.5, 1 / 17), (1.0, 1 / 2), (3.0, 81 / 82)])
def test_shrinkage_shrinks_only_small_warps(name, size, kept):
    model, moving, fixed = network(name, shrinkage=1.0)
    shifting(model, moving, size)
    shift = model.flows(moving, fixed, GRID)[0].displacement[..., 0]
    assert_close(shift, torch.full_like(shift, size * kept), atol=1e-4, rtol=0)


@EACH
def test_the_loss_compares_the_ideal_pair_and_the_labels(name):
    model, moving, fixed = network(name)
    loss = loss_of(model, label_weight=1.0)
    ideal, labels = torch.rand(2, *moving.shape), torch.zeros(2, *GRID.shape, dtype=torch.uint8)
    own = model.cost(model(moving, fixed), *ideal)[0]
    assert_close(loss(moving, fixed, *ideal, *labels), own)

    labels[0, 5:8, 3:8, 3:7], labels[1, 4:7, 3:8, 3:7] = 10, 10
    extras = []
    for size in (2.5, 0.0):
        own = model.cost(shifting(model, moving, size), *ideal)[0]
        extras.append(loss(moving, fixed, *ideal, *labels) - own)
    assert extras[0] < 1e-5 and extras[1] > 1e-3


def test_a_change_of_volume_is_penalised():
    free, moving, fixed = network("voxelmorph")
    flow = free.flows(moving, fixed, GRID)[0]
    penalty = loss_of(free, jacobian_weight=50.0)(moving, fixed) - free.loss(moving, fixed)
    assert penalty > 1e-4
    assert_close(penalty, 50 * flow.determinant().log().square().mean(), rtol=1e-3, atol=0)


def test_standardised_fodfs_have_one_contrast_at_any_b(brain):
    steeper = replace(brain.scan, data=brain.scan.data**2, bvals=2 * brain.scan.bvals)
    for standardise in (True, False):
        model = models.build("mvc", standardise=standardise)
        ours, theirs = (model.features(s).split([1, 5, 9], -1) for s in (brain.scan, steeper))
        ratios = [a.norm() / b.norm() for a, b in zip(ours, theirs, strict=True)]
        assert all(abs(ratio - 1) < 0.05 for ratio in ratios) == standardise


@pytest.mark.parametrize("options", [{"iterations": 0}, {"sigma": -1}, {"passes": 2}])
def test_wrong_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        models.build("mvc", refinement=options)


def test_the_wrapper_is_its_network_to_read_set_and_copy():
    model, moving, fixed = network("mvvs", iterations=2)
    assert isinstance(model, models.RegistrationNetwork) and "iterations=2" in repr(model)
    before = model.loss(moving, fixed)
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other.loss(moving, fixed) == before
    model.smoothness = 50.0
    assert model.network.smoothness == 50 and model.loss(moving, fixed) > before
    with pytest.raises(AttributeError, match="passes"):
        model.passes = 1
    assert not hasattr(network("mvvs")[0], "iterations")


def test_build_says_how_the_shipped_network_differs():
    assert "standardise=True" in models.build("mvc").untrained in repr(models.build("mvc"))
    assert "has these options" in repr(models.build("mvc", **models.load("mvc").options))
    assert "untrained" not in repr(models.load("mvc"))
