import csv
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import dwigeom
from dwigeom import InputError, InputWarning, datasets, models, tasks
from dwigeom.cli import main
from dwigeom.geometry import Grid, rigid_motion, rotation_matrix
from dwigeom.io import save_image
from dwigeom.models.storage import read_tensors
from dwigeom.warp import Deformation

TURN = rigid_motion(rotation_matrix(torch.tensor([0.5, 0.2, 0.4])))
RECIPE = """
format = 1
model = {name = "steerable", scalars = [2, 2], vectors = [2, 2], voxel_size = 6.0, squarings = 2}
data = {source = "folder", train = 1, validation = 1, test = 2}
training = {epochs = 2, learning_rate = 2e-2, choose_by = "orientations"}
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Five subjects with TractSeg's folders, and a run on them that chose by orientations."""
    folder = tmp_path_factory.mktemp("comparison")
    (folder / "recipe.toml").write_text(RECIPE)
    for seed in range(5):
        subject = datasets.simulate(seed, voxel_size=6.0)
        if seed == 3:  # the one that validates, whose maps must turn with its affine alignment
            subject = datasets.subject.moved(subject, TURN.double().numpy())
        few = list(subject.bundles)[:3]
        maps = {k: {n: getattr(subject, k)[n] for n in few} for k in ("bundles", "orientations")}
        datasets.write_subject(replace(subject, **maps), folder / "hcp", f"10{seed}")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DWIGEOM_CACHE", str(folder / "cache"))
        patch.setenv("DWIGEOM_HCP", str(folder / "hcp"))
        dwigeom.train(folder / "recipe.toml", folder / "run")
        yield folder


def test_the_interval_is_the_paired_t_test_s():
    first, second = np.random.default_rng(0).normal(size=(2, 9))
    ends = stats.ttest_rel(first, second).confidence_interval()
    assert tasks.paired_interval(first, second) == pytest.approx((np.mean(first - second), *ends))
    with pytest.raises(InputError, match="two or more"):
        tasks.paired_interval([1], [2])


def test_orientation_maps_are_read_from_a_folder(home):
    written, read = (
        datasets.simulate(1, voxel_size=6.0),
        datasets.folder_cohort(home / "hcp")["101"],
    )
    assert len(read.orientations) == 3
    for name, vectors in read.orientations.items():
        np.testing.assert_allclose(vectors, written.orientations[name], atol=1e-5)


def test_a_turned_head_is_aligned_only_if_its_directions_turn_too(brain):
    turned = datasets.subject.moved(brain, TURN.double().numpy())
    truth = Deformation.from_matrix(TURN, Grid(brain.scan.data.shape, brain.scan.affine))
    right = tasks.score_anatomy(turned, brain, truth)
    assert right["alignment"] > 0.999 and right["tract_angle"] < 0.1
    assert all(right[f"dice {name}"] == 1 for name, mask in brain.bundles.items() if mask.any())
    assert tasks.score_anatomy(turned, brain, truth, lambda p, g: (truth(p), g))["tract_angle"] > 20


def test_weights_are_chosen_by_the_alignment_that_evaluate_gives(home):
    model, cohort = models.load(home / "run"), datasets.folder_cohort(home / "hcp")
    moving, fixed = cohort["103"], cohort["100"]
    result = dwigeom.register(moving.scan, fixed.scan, model=model)
    result = pickle.loads(pickle.dumps(result))  # as a pool of processes would
    scores = tasks.score_anatomy(moving, fixed, result.deformation, result.carry)
    assert 0.2 < scores["alignment"] < 0.9
    assert 1 - model.provenance["validation_loss"] == pytest.approx(scores["alignment"], abs=0.1)


def test_a_run_without_maps_chooses_by_loss_and_keeps_to_that(home, tmp_path):
    shutil.copytree(home / "hcp", tmp_path / "hcp")
    maps = tmp_path / "hcp/100/T1w/Diffusion/tractseg_output/TOM"
    maps.rename(tmp_path / "aside")
    with pytest.warns(InputWarning, match="no orientation maps"):
        first = dwigeom.train(home / "recipe.toml", tmp_path / "run", data=tmp_path / "hcp")
    (tmp_path / "aside").rename(maps)
    again = dwigeom.train(home / "recipe.toml", tmp_path / "run", data=tmp_path / "hcp")
    header = read_tensors(tmp_path / "run/checkpoint.safetensors", "checkpoint")[1]
    assert header["identity"]["recipe"]["training"]["choose_by"] == "loss"
    assert again.log == first.log and first.log[0]["validation_loss"] < 0.1


@pytest.mark.slow
def test_other_programs_and_segmented_scans_join_the_table(home, tmp_path, capsys):
    cohort = datasets.folder_cohort(home / "hcp")
    fixed = cohort["100"]
    grid = Grid(fixed.scan.data.shape, fixed.scan.affine)
    for own, name in ((grid, "101.nii.gz"), (grid.respaced(9.0), "102/deformation.nii.gz")):
        Deformation(own.points(), own).save(tmp_path / "still" / name)

    def evaluate():
        words = [home / "run", "-q", "--force", "--no-mrregister", "--scans", tmp_path / "scans"]
        words += ["--deformations", f"still={tmp_path / 'still'}", "-o", tmp_path / "t.csv"]
        assert main(["evaluate", *map(str, words)]) == 0
        with (tmp_path / "t.csv").open() as file:
            return {(row["subject"], row["method"]): row for row in csv.DictReader(file)}

    rows, tract = evaluate(), next(iter(fixed.bundles))
    for name in ("101", "102"):
        ours, theirs = cohort[name].bundles[tract], fixed.bundles[tract]
        dice = 2 * (ours & theirs).sum() / (ours.sum() + theirs.sum())
        assert float(rows[name, "still"][f"dice {tract}"]) == pytest.approx(dice)
    printed = capsys.readouterr().out
    assert "still - steerable" in printed and f"dice {tract}" in printed and "TractSeg" in printed
    assert not any(row["segmented_dice"] for row in rows.values())

    # Stand-ins for TractSeg's masks: the reference's own, but for one that is missed.
    folder = tmp_path / "scans/steerable/101"
    assert dwigeom.load(folder / "dwi.nii.gz").data.shape == fixed.scan.data.shape
    for name, mask in fixed.bundles.items():
        path = folder / f"tractseg_output/bundle_segmentations/{name}.nii.gz"
        save_image(path, mask * (name != tract), grid.affine)
    scored = {key: row["segmented_dice"] for key, row in evaluate().items()}
    assert float(scored.pop(("101", "steerable"))) == pytest.approx(2 / 3)
    assert not any(scored.values()) and "0.667 n=1" in capsys.readouterr().out

    Deformation(grid.points() + 1, grid).save(tmp_path / "still/101.nii.gz")
    options = {"deformations": {"still": tmp_path / "still"}, "scans": tmp_path / "scans"}
    with pytest.raises(InputError, match="warped otherwise"):
        dwigeom.evaluate(home / "run", baselines=False, **options)


@pytest.mark.parametrize(
    ("name", "message"),
    [("other", "has no 101"), ("../up", "must be letters"), ("affine", "is in the table")],
)
def test_wrong_deformations_are_refused_before_any_work(home, tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        dwigeom.evaluate(home / "run", deformations={name: tmp_path})


@pytest.mark.slow
def test_mrregister_gets_a_row_and_is_run_once(home, mrtrix, monkeypatch):
    options = {"baselines": False, "mrregister": True, "limit": 1}
    network, peer = dwigeom.evaluate(home / "run", **options)
    assert peer["method"] == "mrregister" and peer["fa_corr"] > network["fa_corr"]
    monkeypatch.setattr("dwigeom.tasks.learning.comparison.mrregister", None)
    assert dwigeom.evaluate(home / "run", **options)[1] == peer


@pytest.mark.slow
def test_register_writes_the_scan_as_the_whole_flow_warps_it(brain, twin, tmp_path):
    for name, subject in (("moving", twin), ("fixed", brain)):
        subject.scan.save(tmp_path / f"{name}.nii.gz")
    words = ["register", *(str(tmp_path / f"{n}.nii.gz") for n in ("moving", "fixed")), "-q"]
    words += ["--whole-flow", "-o", str(tmp_path / "out"), "--model"]
    assert main([*words, "voxelmorph"]) == main([*words, "steerable", "--refine"]) == 2
    assert main([*words, "steerable"]) == 0
    whole = dwigeom.load(tmp_path / "out/warped.nii.gz").data
    mean = dwigeom.warp.resample_scan(
        twin.scan, Deformation.load(tmp_path / "out/deformation.nii.gz")
    )
    gap = np.abs(whole - mean.data)[brain.scan.mask].mean(0) / mean.data[brain.scan.mask].mean(0)
    assert gap[0] < 1e-4 and 1e-3 < gap[1:].mean() < 0.05
