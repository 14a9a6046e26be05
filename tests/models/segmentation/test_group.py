import pytest
import torch
from torch.testing import assert_close

from dwigeom import InputError, datasets, geometry, models, nn
from dwigeom.models import voxelwise

ICOSAHEDRAL = geometry.icosahedral_group(dtype=torch.float64)
CUBE = geometry.cube_group(dtype=torch.float64)
SHARED = ICOSAHEDRAL[(ICOSAHEDRAL.round() == ICOSAHEDRAL).all((1, 2))][1:]
QUARTER, FIFTH, EYE = CUBE[1], nn.group_elements()[0, 1], CUBE[0]
HALF_ABOUT_Y = torch.diag(torch.tensor([-1.0, 1, -1], dtype=torch.float64))


@pytest.mark.parametrize(
    ("name", "options", "count"),
    [
        *(("bundle", {"classes": [*"abcdef"[:n]]}, c) for n, c in ((2, 164), (4, 286), (6, 408))),
        *(("mlp", {"classes": [*"abcdef"[:n]]}, c) for n, c in ((2, 6302), (4, 6364), (6, 6426))),
        *(("s2cnn", {"classes": [*"abcdef"[:n]]}, c) for n, c in ((2, 3551), (4, 3565), (6, 3579))),
        ("bundle", {"hidden": [30]}, 2056),
        ("mlp", {"hidden": []}, 364),
        ("mlp", {"classes": ["a", "b"], "directions": 80}, 5802),
        ("s2cnn", {"classes": ["a", "b"], "widths": [4, 8]}, 6270),
        ("so3-small", {}, 286),
        ("so3-large", {}, 2104),
        ("cnn-small", {}, 13539),
        ("rotated-cnn", {}, 13539),
        ("cnn-large", {}, 972694),
        *((f"{name}-small", {}, 2514) for name in ("decoupled", "se3-part", "se3")),
        *((f"{name}-large", {}, 59914) for name in ("decoupled", "se3-part", "se3")),
    ],
)
def test_parameter_counts_are_the_thesiss(name, options, count):
    assert sum(p.numel() for p in models.build(name, **options).parameters()) == count


def change(model, voxels, table, read=None):
    """Turn a window's voxels by one matrix and its table by another; return the relative change."""
    side, directions = 2 * model.margin + 1, geometry.hemisphere(20, dtype=torch.float64)
    signal = 3 * torch.randn(side, side, side, 3, 1, 20, dtype=torch.float64)
    before, after = (
        (read or model)(
            model.sampling(geometry.rotate_volume(signal, a), directions @ b.T).movedim(3, 0)
        )
        for a, b in ((EYE, EYE), (voxels, table))
    )
    return float(((after - before).norm() / before.norm()).detach())


def head_turns(rotations):
    return [(rotation, rotation) for rotation in rotations]


def table_turns(rotations):
    return [(EYE, rotation) for rotation in rotations]


@pytest.mark.parametrize(
    ("name", "options", "kept", "broken"),
    [
        ("mlp", {}, table_turns([-EYE]), (EYE, FIFTH)),
        ("cnn-small", {}, table_turns([-EYE]), (SHARED[0], SHARED[0])),
        ("s2cnn", {"bandwidths": [6, 4]}, table_turns([HALF_ABOUT_Y]), (EYE, FIFTH)),
        ("so3-small", {}, table_turns([-EYE]), (EYE, FIFTH)),
        ("so3-large", {"invariant": True}, table_turns(ICOSAHEDRAL), (EYE, QUARTER)),
        (
            "so3-large",
            {"invariant": True, "neighbours": True},
            table_turns(ICOSAHEDRAL),
            (EYE, QUARTER),
        ),
        ("rotated-cnn", {}, [(r, EYE) for r in SHARED[:3]], (SHARED[0], SHARED[0])),
        ("decoupled-small", {}, table_turns(ICOSAHEDRAL[::7]), (SHARED[0], SHARED[0])),
        ("se3-part-small", {}, table_turns([-EYE]), (SHARED[0], SHARED[0])),
        ("se3-small", {}, head_turns(SHARED), (QUARTER, QUARTER)),
        ("se3-small", {"neighbours": True}, head_turns(SHARED[:3]), (EYE, FIFTH)),
        ("se3-large", {}, head_turns(SHARED[:2]), (QUARTER, QUARTER)),
        ("se3-small", {"group": "cube"}, head_turns(CUBE), (EYE, QUARTER)),
    ],
)
def test_each_models_true_symmetry(name, options, kept, broken):
    model = models.build(name, **options).double().eval()
    for weight in model.parameters():
        if weight.ndim == 5:  # spatial kernels start nearly symmetric
            torch.nn.init.kaiming_normal_(weight)
    assert max(change(model, *pair) for pair in kept) < 1e-10
    assert change(model, *broken) > 1e-5


def test_s2cnn_is_nearly_invariant_to_any_rotation():
    model = models.build("s2cnn", bandwidths=[8, 5]).double()
    assert change(model, EYE, FIFTH, lambda x: model(x) - model.head.bias) < 0.03


@pytest.mark.parametrize(
    ("name", "kept", "broken"),
    [("bundle", nn.group_elements()[0], SHARED[0]), ("so3-small", ICOSAHEDRAL, QUARTER)],
)
def test_the_bodies_permute_their_vertices(name, kept, broken):
    model = models.build(name, widths=[2, 5]).double()

    def unordered(x):
        return model.body(x).unflatten(-1, (12, 5)).sort(-2).values

    assert max(change(model, EYE, rotation, unordered) for rotation in kept) < 1e-10
    assert change(model, EYE, broken, unordered) > 1e-3


@pytest.mark.parametrize("name", ["bundle", "cnn-small", "rotated-cnn", "se3-part-small"])
def test_dense_tiles_equal_separate_windows(name, brain, monkeypatch):
    monkeypatch.setattr(voxelwise, "_TILE", 2**13)
    monkeypatch.setattr(voxelwise, "_SMALLEST_TILE", 4)
    model = models.build(name).double().eval()
    samples, wanted = model.features(brain.scan), torch.zeros(brain.tissue.shape, dtype=torch.bool)
    wanted[:6, 18:21, 15:18] = True
    dense, margin = model.predict(samples, wanted), model.margin
    background = samples[0, 0, 0]
    whole = torch.cat([background.expand(margin, *samples.index.shape[1:], -1, -1), samples[:10]])
    for i, j, k in wanted.nonzero()[::5].tolist():
        window = whole[
            i : i + 2 * margin + 1, j - margin : j + margin + 1, k - margin : k + margin + 1
        ]
        assert_close(dense[i, j, k], model(window[None]).flatten().softmax(0))
    assert not dense[~wanted].any() and dense[wanted].std(0).max() > 1e-3


@pytest.mark.parametrize("standardise", [False, True])
def test_several_shells_are_separate_channels(standardise):
    bvals, bvecs = datasets.gradient_table({1000: 12, 2500: 20})
    scan = datasets.simulate(voxel_size=10, bvals=bvals, bvecs=bvecs).scan
    both, high = (
        models.build("se3-small", bvals=b, standardise=standardise) for b in ([1000, 2500], [2500])
    )
    two, one = (model.features(scan)[None, 5:12, 7:14, 6:13] for model in (both, high))
    assert_close(two[..., -high.channels :, :], one)
    assert (two[..., 0, :] - one[..., 0, :]).abs().max() > 0.1 and both(two).shape == (
        1,
        1,
        1,
        1,
        4,
    )


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("se3-small", {"widths": [4, 4]}),
        ("se3-small", {"group": "prism"}),
        ("so3-small", {"alpha": [1, 2]}),
        ("mlp", {"classes": ["a", "a"]}),
        ("bundle", {"neighbours": True}),
        ("s2cnn", {"bandwidths": [4, 8]}),
        ("cnn-small", {"voxelsize": 2}),
    ],
)
def test_a_wrong_option_is_named(name, option):
    with pytest.raises(InputError, match=next(iter(option))):
        models.build(name, **option)


@pytest.mark.parametrize("name", ["cnn-small", "rotated-cnn"])
def test_without_interpolation_the_channels_are_the_scans_own_volumes(name, brain):
    model, scan = models.build(name, directions=32, interpolate=False), brain.scan
    samples = model.features(scan)
    assert_close(samples[...][..., 0, :], samples.values[samples.index])
    with pytest.raises(InputError, match="needs the 90 directions that it was built for, not 32"):
        models.build(name, interpolate=False).features(scan)
