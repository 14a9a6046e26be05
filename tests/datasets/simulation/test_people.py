import numpy as np
import pytest
import torch
from dipy.core.gradients import gradient_table
from dipy.sims.voxel import multi_tensor
from torch.nn.functional import normalize
from torch.testing import assert_close

import dwigeom
from dwigeom import InputError, InputWarning, datasets, geometry, signal, tasks
from dwigeom.anatomy import NUMBERS, TISSUE_OF
from dwigeom.datasets.simulation import atlas, head, materials, people
from dwigeom.datasets.simulation.acquisition import reorient
from dwigeom.datasets.simulation.cohorts import Protocol, people_cohort
from dwigeom.datasets.simulation.scanner import random_scan


def centre(subject, number):
    grid = geometry.Grid(subject.structures.shape, subject.scan.affine)
    return grid.points().numpy()[subject.structures == number].mean(0)


def angles(a, b):
    return torch.cosine_similarity(a, b, dim=-1).abs().clamp_max(1).arccos().rad2deg()


def test_the_signal_is_dipys_mixture_of_tensors():
    names, contrast = list(materials.MATERIALS), materials.random_contrast(0, torch.Generator())
    shares = torch.zeros(1, len(names))
    shares[0, [names.index("ventricle"), names.index("white matter")]] = torch.tensor([0.2, 0.8])
    fibres = torch.tensor([[[0.3, 0, 0], [0, 0.1, 0], [0, 0, 0]]])
    bvals, bvecs = datasets.gradient_table({1000: 8, 3000: 8})
    ours = materials.signal(shares, fibres, torch.ones(1, 4), contrast, bvals, bvecs)[0]

    water, white = materials.MATERIALS["ventricle"], materials.MATERIALS["white matter"]
    aligned, tissue = white.aligned + 0.4 * white.follows, 0.8 * white.brightness
    pools = [(0.2 * water.brightness, [water.diffusivity] * 3, (0, 0))]
    for rate in (0.45 * white.diffusivity, 1.55 * white.diffusivity):
        stick = [2.55 * rate, 0.225 * rate, 0.225 * rate]
        pools.append((tissue * (1 - aligned) / 2, [rate] * 3, (0, 0)))
        pools.append((tissue * aligned * 0.75 / 2, stick, (90, 0)))
        pools.append((tissue * aligned * 0.25 / 2, stick, (90, 90)))
    weights, rates, poles = map(np.array, zip(*pools, strict=True))
    percent = 100 * weights / weights.sum()
    percent[-1] = 100 - sum(percent[:-1])
    theirs = multi_tensor(
        gradient_table(bvals, bvecs=bvecs),
        rates / 1000,
        S0=weights.sum(),
        angles=poles,
        fractions=percent,
        snr=None,
    )[0]
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_fibres_are_turned_by_the_inverse_jacobian():
    jacobian, vectors = torch.eye(3) + 0.3 * torch.randn(20, 3, 3), torch.randn(20, 2, 3)
    found = reorient(vectors, jacobian)
    assert angles(found, torch.linalg.solve(jacobian, vectors.mT).mT).max() < 0.1
    assert_close(found.norm(dim=-1), vectors.norm(dim=-1))
    assert angles(found, vectors @ jacobian.mT).median() > 10


def test_the_split_is_fixed_and_uses_everyone_once():
    assert (people.VALIDATION, people.TEST) == ((6, 11, 13), (3, 7, 16, 18))
    assert sorted(people.TRAINING + people.VALIDATION + people.TEST) == list(range(20))
    cohort = people_cohort((2, 1, 4), 0, Protocol())
    assert cohort.train == ("person-09", "person-02") and cohort.test[0] == "person-03"
    with pytest.raises(InputError, match="14 in one split, which has only 13"):
        people_cohort((14, 1, 1), 0, Protocol())


@pytest.mark.parametrize("seed", range(3))
def test_all_thirty_masks_are_used_and_no_mask_or_person_is_in_two_splits(seed):
    cohort = people_cohort((16, 6, 8), seed, Protocol(), lesions=True)
    splits = [
        np.array([(x.index, x.mask) for x in map(cohort.records.get, names)])
        for names in (cohort.train, cohort.validation, cohort.test)
    ]
    assert sorted(np.concatenate(splits)[:, 1]) == list(range(30))
    expected = (people.TRAINING, people.VALIDATION, people.TEST)
    assert [set(split[:, 0]) for split in splits] == [set(part) for part in expected]


def test_a_turned_person_is_simulated_afresh_on_the_worlds_axes(anatomy):
    cohort = people_cohort((1, 1, 1), 0, Protocol(5.0, snr=np.inf))
    rotation = geometry.random_rotations(1, dtype=torch.float64)[0]
    turned = cohort.rescan("person-03", geometry.rigid_motion(rotation).numpy(), 1)
    np.testing.assert_allclose(turned.scan.affine[:3, :3], 5 * np.eye(3), atol=1e-9)
    assert np.abs(centre(turned, 10) - rotation.numpy() @ centre(anatomy, 10)).max() < 2
    assert turned.scan.mask.sum() * 5**3 == pytest.approx(anatomy.scan.mask.sum() * 3**3, rel=0.03)

    inside = torch.tensor(turned.bundles["CorticospinalTractL"])
    fibres = signal.principal_direction(signal.fit_tensors(turned.scan))[inside]
    along = torch.tensor(turned.orientations["CorticospinalTractL"])[inside]
    assert angles(fibres, along).median() < 25 < angles(fibres, along @ rotation.float()).median()


def test_the_fibres_around_a_point_are_a_trilinear_mixture(anatomy):
    person = head.head(3)
    points = person.brain_points[::500] + 0.7
    ours = person.fibres_around(points).norm(dim=-1).sum(1)
    assert_close(
        ours, geometry.sample(person.strength, person.to_atlas.grid, points), atol=1e-5, rtol=0
    )


@pytest.mark.parametrize(
    "wrong",
    [{"index": 20}, {"index": -1}, {"index": 1.0}, {"lesions": 30}, {"lesions": True}, {"snr": 0}],
)
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(InputError, match=f"{next(iter(wrong))} must be"):
        datasets.person(**{"index": 0} | wrong)


def test_with_no_network_it_refuses_or_draws_a_brain(tmp_path, monkeypatch):
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path))
    monkeypatch.setenv("DWIGEOM_OFFLINE", "1")
    monkeypatch.delenv("DWIGEOM_MIRROR", raising=False)
    with pytest.raises(InputError, match=r"training_seg_19.*DWIGEOM_MIRROR"):
        datasets.person(18)
    with pytest.warns(InputWarning, match=r"could not be fetched.*drawn brain"):
        assert datasets.person(18, voxel_size=8, fallback=True).source == "simulated"
    head.head.cache_clear()  # another test may have left the first person in memory
    recipe = tasks.load_recipe("tissue-cnn-quick")
    with pytest.warns(InputWarning, match=r"could not be fetched.*drawn brain"):
        assert tasks.open_cohort(recipe).source.startswith("simulated brains")


def test_a_person_stands_upright_with_labels_that_agree(anatomy):
    assert anatomy.source == "simulated on real anatomy" and not anatomy.lesions.any()
    assert set(np.unique(anatomy.structures)) >= set(NUMBERS) - {5, 44}
    tissue_of = dict(zip(NUMBERS, TISSUE_OF, strict=True))
    assert np.array_equal(np.vectorize(tissue_of.get)(anatomy.structures), anatomy.tissue)
    assert np.abs(centre(anatomy, 10) - [-11, -19, 7]).max() < 5  # the left thalamus in MNI space
    assert np.abs(centre(anatomy, 51) - [26, 2, 0]).max() < 5  # the right putamen


def test_the_signal_follows_the_bundles(anatomy):
    tensors = signal.fit_tensors(anatomy.scan)
    fibres, fa = signal.principal_direction(tensors), signal.fractional_anisotropy(tensors)
    for name in ("CorpusCallosum", "CorticospinalTractL", "ArcuateFasciculusR"):
        inside = torch.tensor(anatomy.bundles[name]) & (fa > 0.4)
        along = torch.tensor(anatomy.orientations[name])[inside]
        assert angles(fibres[inside], along).median() < 25, name
        assert_close(along, normalize(along))
    medians = [fa[anatomy.tissue == label].median() for label in (1, 4, 2, 3)]
    assert medians == sorted(medians) and 0.3 < medians[-1] < 0.55


def test_the_atlas_fibres_follow_its_streamlines_only_with_the_right_signs(anatomy):
    _, directions, grid = atlas.fibres()
    lines = [torch.tensor(line).float() for b in atlas.bundles().values() for line in b[:3]]
    points, tangents = torch.cat([n[1:] for n in lines]), torch.cat([n.diff(dim=0) for n in lines])
    found = geometry.sample(directions, grid, points, nearest=True)
    assert angles(found, tangents[:, None]).amin(1).median() < 15
    assert angles(found * torch.tensor([-1, -1, 1]), tangents[:, None]).amin(1).median() > 25


def test_a_seed_changes_the_scan_and_lesions_only_the_white_matter(anatomy):
    same, other = (datasets.person(3, voxel_size=3.0, seed=seed) for seed in (0, 1))
    assert np.array_equal(same.scan.data, anatomy.scan.data)
    assert np.array_equal(other.structures, anatomy.structures)
    assert not np.allclose(other.scan.data, anatomy.scan.data)
    ill = datasets.person(3, voxel_size=3.0, lesions=0)
    assert ill.lesions.sum() > 100 and np.isin(ill.structures[ill.lesions], (2, 41)).all()
    assert ill.scan.b0[ill.lesions].mean() > 1.3 * anatomy.scan.b0[ill.lesions].mean()


def test_two_people_differ_as_real_people_do(anatomy):
    other = datasets.person(9, voxel_size=3.0)
    result = dwigeom.register(other.scan, anatomy.scan, transform="affine")
    assert result.metrics["after"]["angle"] > 12
    assert 0.3 < tasks.score_registration(other, anatomy, result.deformation)["dice"] < 0.8


def test_random_scans_repeat_and_keep_left_on_the_left(anatomy):
    mirrored = set()
    for seed in range(12):
        example = random_scan(head.head(3), (seed,), 40.0)
        grid = geometry.Grid(example.scan.data.shape, example.scan.affine)
        numbers = torch.tensor(NUMBERS)[example.structures(grid)[..., 0]]
        left, right = (grid.points()[numbers == number][:, 0] for number in (2, 41))
        if len(left) and len(right):
            assert left.mean() < right.mean()
            mirrored.add(bool(example.patient.linear.det() < 0))
    assert mirrored == {False, True}
    assert np.array_equal(random_scan(head.head(3), (11,), 40.0).scan.data, example.scan.data)
