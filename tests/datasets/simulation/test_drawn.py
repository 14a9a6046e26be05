import math

import numpy as np
import pytest
import torch

from dwigeom.datasets import gradient_table, simulate
from dwigeom.datasets.simulation import drawn
from dwigeom.datasets.simulation.drawn_anatomy import Anatomy
from dwigeom.geometry import Grid, random_rotations, sample
from dwigeom.io import InputError
from dwigeom.signal import fit_tensors, fractional_anisotropy, mean_diffusivity, principal_direction

CSF, NUCLEI, WHITE, GREY = 1, 2, 3, 4


@pytest.fixture(scope="module")
def brain():
    return simulate(voxel_size=5)


@pytest.fixture(scope="module")
def other():
    return simulate(1, voxel_size=5)


def grid_of(subject):
    return Grid(subject.scan.data.shape, subject.scan.affine)


def labels_at(subject, points):
    return sample(torch.tensor(subject.tissue), grid_of(subject), points, nearest=True).numpy()


def slab(**options):
    """Three axial slices of 2.5 mm through the ventricles: a fine scan at little cost."""
    affine = np.diag([2.5, 2.5, 2.5, 1])
    affine[:3, 3] = -75, -105, 20
    return simulate(grid=Grid((61, 73, 3), affine), **options)


def test_signal_equals_dipys_multi_tensor(monkeypatch):
    """A voxel of a fifth CSF and four fifths white matter, whose fibres run along one axis."""
    gradients = pytest.importorskip("dipy.core.gradients")
    voxel = pytest.importorskip("dipy.sims.voxel")
    axis = random_rotations(1)[0, 0]

    class Uniform(Anatomy):
        def __init__(self, rng):
            super().__init__(rng)
            self.texture = torch.zeros_like
            self.bias = lambda points: 0 * points[:, :1]

        def jacobian(self, world):
            return torch.eye(3).expand(len(world), 3, 3)

        def tissues(self, points, width):
            values = axis, torch.tensor([0.2, 0, 0.8, 0]), torch.ones(2), torch.zeros(1)
            return [value.repeat(len(points), 1) for value in values]

        def bundle(self, points, name):
            return torch.zeros_like(points)

    monkeypatch.setattr(drawn, "Anatomy", Uniform)
    bvals, bvecs = gradient_table({1000: 12, 3000: 12})
    grid = Grid.centred((1, 1, 1))
    ours = simulate(grid=grid, bvals=bvals, bvecs=bvecs, snr=math.inf, spread=0).scan.data[0, 0, 0]

    fibres, rest = 0.8 * 0.8 * 0.43, 0.8 * 0.8 * 0.57
    weights = np.array([0.2 * 2.9, 0.44 * rest, 0.56 * rest, 0.47 * fibres, 0.53 * fibres])
    eigenvalues = [[3] * 3, [0.3] * 3, [1.2] * 3, [1.7, 0.02, 0.02], [1.6, 0.58, 0.58]]
    table = gradients.gradient_table(bvals, bvecs=bvecs)
    pools = [
        voxel.multi_tensor(
            table, 1e-3 * np.array([own]), angles=axis[None].numpy(), fractions=[100], snr=None
        )[0]
        for own in eigenvalues
    ]
    np.testing.assert_allclose(ours, 1000 * weights @ pools, 1e-4)


def test_tissues_have_a_brains_sizes_and_values(brain):
    assert brain.source == "simulated"
    assert np.array_equal(brain.scan.mask, brain.tissue > 0)
    assert brain.scan.mask.sum() == brain.scan.mask[1:-1, 1:-1, 1:-1].sum()
    assert 1.2e6 < brain.scan.mask.sum() * 5**3 < 1.8e6
    assert not brain.lesions.any()
    tensors = fit_tensors(brain.scan)
    fa, md = fractional_anisotropy(tensors).numpy(), 1e3 * mean_diffusivity(tensors).numpy()
    for label, *ranges in [
        (CSF, (0.01, 0.15), (0, 0.12), (1.7, 3.1)),
        (NUCLEI, (0.02, 0.05), (0.1, 0.3), (0.65, 0.95)),
        (WHITE, (0.3, 0.5), (0.3, 0.5), (0.65, 0.85)),
        (GREY, (0.4, 0.6), (0.08, 0.2), (0.75, 1.2)),
    ]:
        region = brain.tissue == label
        found = region.sum() / brain.scan.mask.sum(), np.median(fa[region]), np.median(md[region])
        assert all(low < x < high for x, (low, high) in zip(found, ranges, strict=True)), found
    for measure in (fa, md):
        low, high = np.percentile(measure[brain.tissue == GREY], [2, 95])
        assert low < np.median(measure[brain.tissue == NUCLEI]) < high


def test_a_seed_decides_everything(brain, other):
    assert np.array_equal(simulate(voxel_size=5).scan.data, brain.scan.data)
    assert (other.tissue == brain.tissue)[brain.scan.mask].mean() < 0.7


def test_one_seed_is_one_brain_on_any_grid_and_table(brain, other, oblique):
    bvals, bvecs = gradient_table({700: 8, 2000: 9})
    grid = oblique((28, 26, 22), hand=-1, spacing=(2.5, 3, 4))
    tilted = simulate(grid=grid, bvals=bvals, bvecs=bvecs)
    assert tilted.scan.data.shape == (28, 26, 22, 18)
    points = grid_of(brain).points()[brain.scan.mask & other.scan.mask]
    points = points[grid.contains(points)]
    same, different = ((labels_at(tilted, points) == labels_at(s, points)) for s in (brain, other))
    assert same.mean() > 0.8 > different.mean() + 0.1
    # Directions are in world axes, not along this grid's.
    region = tilted.bundles["CST_left"]
    fitted = principal_direction(fit_tensors(tilted.scan)[region]).numpy()
    assert np.median(np.abs((fitted * tilted.orientations["CST_left"][region]).sum(1))) > 0.95


def test_only_the_mirror_image_resembles_the_brain(brain):
    points = grid_of(brain).points()[brain.scan.mask]
    centre = points.mean(0)

    def overlap(*signs):
        return (labels_at(brain, centre + (points - centre) * torch.tensor(signs)) > 0).mean()

    assert overlap(-1, 1, 1) > 0.92
    assert max(overlap(-1, -1, 1), overlap(-1, 1, -1), overlap(1, -1, -1)) < 0.88


def test_bundles_lie_where_they_belong_and_show_in_the_signal(brain):
    fitted = principal_direction(fit_tensors(brain.scan)).numpy()
    points = grid_of(brain).points().numpy()
    masks = dict(brain.bundles)
    crossing = sum(masks.values()) > 1
    assert len(masks) == 24
    assert crossing.sum() > 100
    for name, mask in masks.items():
        vectors = brain.orientations[name]
        assert mask.any()
        assert (brain.tissue[mask] == WHITE).all()
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=-1), mask, atol=1e-5)
        assert np.median(np.abs((fitted * vectors).sum(-1))[mask & ~crossing]) > 0.9, name
        assert (points[mask][:, 0].mean() < -5) == name.endswith("left")
    midline = np.abs(points[..., 0]) < 6
    for name, axis, region in [("CC", 0, midline), ("ILF_left", 1, True), ("CST_right", 2, True)]:
        assert np.abs(brain.orientations[name][masks[name] & region, axis]).mean() > 0.8


def test_the_warp_has_the_stated_derivative_and_does_not_fold():
    points = 60 * torch.randn(2000, 3)
    for seed in range(5):
        anatomy = Anatomy(np.random.default_rng(seed))
        steps = [anatomy.to_template(points + h) - anatomy.to_template(points - h)
                 for h in torch.eye(3) / 2]  # fmt: skip
        torch.testing.assert_close(
            anatomy.jacobian(points), torch.stack(steps, -1), atol=1e-3, rtol=0
        )
        assert anatomy.jacobian(points).det().min() > 0.5


def test_decay_is_slower_than_one_exponential():
    bvals, bvecs = gradient_table({1000: 20, 3000: 20})
    subject = slab(bvals=bvals, bvecs=bvecs, snr=math.inf)
    for label, low, high in [(WHITE, 0.17, 0.3), (GREY, 0.08, 0.17)]:
        signal = subject.scan.data[subject.tissue == label]
        first, third = (np.median(signal[:, bvals == b].mean(1) / signal[:, 0]) for b in (1e3, 3e3))
        assert low < third < high
        assert third > 1.4 * first**3


def test_noise_is_rician_at_the_stated_level():
    clean, noisy = slab(snr=math.inf).scan, slab(snr=20).scan
    sigma = (noisy.b0 - clean.b0)[clean.mask].std()
    assert np.median(clean.b0[clean.mask]) / sigma == pytest.approx(20, rel=0.25)
    rayleigh_mean = sigma * math.sqrt(math.pi / 2)
    assert noisy.data[clean.b0 == 0].mean() == pytest.approx(rayleigh_mean, rel=0.03)


def test_lesions_change_white_matter_by_their_contrast():
    healthy = slab(snr=math.inf)
    plain, subtle = (slab(snr=math.inf, lesions=25, lesion_contrast=c) for c in (1, 0.2))
    region = plain.lesions
    assert region.sum() > 20
    assert np.array_equal(region, subtle.lesions)
    assert np.array_equal(plain.tissue, healthy.tissue)
    assert (plain.tissue[region] == WHITE).all()
    before, clear, faint = (
        mean_diffusivity(fit_tensors(subject.scan))[region] for subject in (healthy, plain, subtle)
    )
    assert 1.3 < (clear / before).median() < 1.5
    assert 1.03 < (faint / before).median() < 1.12
    assert 1.4 < np.median(plain.scan.b0[region] / healthy.scan.b0[region]) <= 1.6


def test_spread_widens_tissue_values_and_keeps_the_anatomy():
    typical, usual, wide = (slab(snr=math.inf, spread=spread) for spread in (0, 1, 3))
    assert np.array_equal(wide.tissue, typical.tissue)
    mask = typical.scan.mask
    near, far = (np.log(s.scan.data[mask] / typical.scan.data[mask]).std() for s in (usual, wide))
    assert 0 < 2 * near < far


def test_three_voxel_sizes():
    np.testing.assert_allclose(simulate(voxel_size=(6, 9, 12)).scan.voxel_size, (6, 9, 12))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed must be"),
        ({"lesions": 1.5}, "lesions must be"),
        ({"snr": 0}, "snr must be"),
        ({"spread": math.nan}, "spread must be"),
        ({"lesion_contrast": -1}, "lesion_contrast must be"),
        ({"voxel_size": 0.002}, "voxel_size must be"),
        ({"voxel_size": (2, 2)}, "voxel_size must be"),
        ({"bvals": [0, 1000]}, "both bvals and bvecs"),
        ({"bvals": np.zeros(7), "bvecs": np.zeros((3, 7))}, "bvecs has shape"),
        ({"grid": Grid((2, 2, 2), np.eye(4) + 500 * np.eye(4, k=3))}, "misses the brain"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**options)
