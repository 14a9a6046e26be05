from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from torch.testing import assert_close

import dwigeom
from dwigeom import InputError, datasets, geometry, models, tasks
from dwigeom.cli import main
from dwigeom.datasets.real import partly_labelled_cohort
from dwigeom.datasets.simulation.drawn import varied_brain
from dwigeom.io import load_image, save_image
from dwigeom.training import checkpoints

RECIPE = """
format = 2
model = {name = "se3-small", widths = [4, 4, 8], group = "cube", voxel_size = 5, standardise = true}
data = {source = "drawn", train = 1, validation = 1, test = 1}
training = {epochs = 3, examples = 25, windows = 6, crop = 5, learning_rate = 2e-2}
"""


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def home(tmp_path_factory, brain):
    folder = tmp_path_factory.mktemp("segmentation")
    (folder / "recipe.toml").write_text(RECIPE)
    brain.scan.save(folder / "dwi.nii.gz")
    return folder


@pytest.fixture(scope="module")
def trained(home):
    return dwigeom.train(home / "recipe.toml", home / "run")


def test_training_learns_and_evaluation_turns_the_scan(trained, capsys):
    upright, turned = dwigeom.evaluate(trained)
    assert upright["accuracy"] > 0.75 and upright["auc white"] > 0.9
    assert turned["method"] == "turned"
    assert turned["accuracy"] == pytest.approx(upright["accuracy"], abs=1e-3)
    assert run("evaluate", trained.folder, "-q") == 0 and "dice grey" in capsys.readouterr().out


def test_an_interrupted_run_resumes_to_the_same_weights(home, trained, tmp_path, monkeypatch):
    export = checkpoints.State.export

    def stop_once(state):
        export(state)
        if len(state.log) == 2:
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints.State, "export", stop_once)
    with pytest.raises(KeyboardInterrupt):
        dwigeom.train(home / "recipe.toml", tmp_path)
    again = dwigeom.train(home / "recipe.toml", tmp_path).model
    assert_close(again.state_dict(), trained.model.state_dict(), atol=0, rtol=0)
    assert again.provenance == trained.model.provenance


def test_thinning_keeps_so_many_voxels_of_each_class(home):
    recipe = tasks.load_recipe(home / "recipe.toml")
    task = tasks.open_task(recipe.changed(data={"voxels": (3, 4, 5, 6)}))
    training, held = (task.examples(split).subjects[0] for split in ("train", "validation"))
    assert training.target.flatten().bincount()[1:].tolist() == [3, 4, 5, 6]
    assert len(held.centres) > 1000


@pytest.mark.parametrize("order", [[[1, -1], [2, 1], [0, 1]], [[0, -1], [2, -1], [1, 1]]])
@pytest.mark.parametrize("with_mask", [True, False])
def test_the_labels_do_not_depend_on_how_the_axes_are_stored(trained, brain, order, with_mask):
    tilt = geometry.rigid_motion(geometry.rotation_matrix(geometry.hemisphere(3)[1] / 3))
    scan = replace(brain.scan.moved(tilt), mask=brain.scan.mask if with_mask else None)

    def stored(volume):
        return nib.orientations.apply_orientation(volume, order)

    affine = scan.affine @ nib.orientations.inv_ornt_aff(np.array(order), scan.data.shape[:3])
    other = replace(
        scan, data=stored(scan.data), affine=affine, mask=stored(scan.mask) if with_mask else None
    )
    first, second = (dwigeom.segment(s, model=trained.model) for s in (scan, other))
    assert np.array_equal(second.labels, stored(first.labels))
    assert np.array_equal(second.labels > 0, second.scan.mask) and len(np.unique(first.labels)) > 2


def test_an_unfamiliar_scan_is_refused(trained, brain):
    with pytest.raises(InputError, match="its b-value is 3000, but se3-small was trained on 1000"):
        dwigeom.segment(replace(brain.scan, bvals=3 * brain.scan.bvals), model=trained.model)


def test_a_blank_b0_is_refused(trained, brain):
    with pytest.raises(InputError, match="no signal"):
        dwigeom.segment(
            replace(brain.scan, data=brain.scan.data * (brain.scan.bvals > 0)), model=trained.model
        )


def test_the_command_writes_labels_probabilities_and_a_picture(home, trained, tmp_path):
    labels, shares, picture = (tmp_path / n for n in ("l.nii.gz", "p.nii", "o.png"))
    words = ["segment", home / "dwi.nii.gz", "-o", labels, "--model", trained.folder]
    assert run(*words, "--probabilities", shares, "--overlay", picture) == 0
    (found, affine), probabilities = load_image(labels), load_image(shares)[0]
    assert found.dtype == np.uint8 and np.allclose(affine, dwigeom.load(words[1]).affine)
    assert np.array_equal(probabilities.argmax(-1)[found > 0] + 1, found[found > 0])
    assert np.allclose(probabilities.sum(-1), found > 0, atol=1e-5)
    with Image.open(picture) as image:
        assert (np.ptp(np.array(image.convert("RGB")), axis=-1) > 40).mean() > 0.05
    assert run(*words) == 2 and run(*words, "--force") == 0
    assert run(*words, "--force", "--5tt", tmp_path / "5tt.nii") == 2
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["-o", "l.txt"], "must end in one of .nii"),
        (["-o", "l.nii", "--overlay", "o.jpg"], "must end in .png"),
        (["-o", "l.nii", "--probabilities", "l.nii"], "two outputs"),
        (["-o", "l.nii", "--brain-mask", "b.png"], "must end in one of .nii"),
        (["-o", "l.nii", "--structures", "s.nii", "--5tt", "s.nii"], "two outputs"),
        (["-o", "l.nii", "--model", "voxelmorph"], "not a network that segments"),
        (["-o", "l.nii", "--model", "bundle"], "dwigeom train bundle-quick"),
    ],
)
def test_a_wrong_command_is_named_and_writes_nothing(
    home, tmp_path, monkeypatch, capsys, words, message
):
    monkeypatch.chdir(tmp_path)
    assert run("segment", home / "dwi.nii.gz", *words) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_few_sparse_slices_teach_the_rest_of_the_scan(home, brain, tmp_path):
    names = np.array([0, 7, 0, 2, 5], np.int16)  # the user's own numbers
    sparse = names[brain.tissue] * (np.arange(brain.tissue.shape[2]) % 5 == 0)
    save_image(tmp_path / "sparse.nii.gz", sparse, brain.scan.affine)
    dwi, labels = home / "dwi.nii.gz", tmp_path / "sparse.nii.gz"
    assert (
        run("train", home / "recipe.toml", "--data", dwi, "--labels", labels, "-o", tmp_path, "-q")
        == 0
    )
    found = dwigeom.segment(dwi, model=tmp_path)
    unseen = (sparse == 0) & (found.labels > 0) & (names[brain.tissue] > 0)
    assert (found.labels == names[brain.tissue])[unseen].mean() > 0.75 and len(found.classes) == 7
    with pytest.raises(InputError, match="pass the data to test on"):
        dwigeom.evaluate(tmp_path)

    cohort = partly_labelled_cohort(brain.scan, sparse)
    training, validation = (cohort[name].tissue for name in (*cohort.train, *cohort.validation))
    assert np.array_equal(training + validation, sparse)
    assert 0.1 < (validation > 0).sum() / (sparse > 0).sum() < 0.25


def test_unusable_labels_and_models_are_named(home, brain, trained, tmp_path):
    recipe, tissue = home / "recipe.toml", brain.tissue
    for labels, message in (
        (tissue / 2, "whole numbers"),
        (tissue > 0, "two classes"),
        (tissue[1:], "have shape"),
        (None, "give both"),
    ):
        with pytest.raises(InputError, match=message):
            dwigeom.train(recipe, tmp_path, data=brain.scan, labels=labels)
    with pytest.raises(InputError, match="learns nothing from the labels"):
        dwigeom.train("voxelmorph-quick", tmp_path, data=brain.scan, labels=tissue)
    with pytest.raises(InputError, match="as --data with its --labels"):
        dwigeom.train("my-scan", tmp_path)
    with pytest.raises(InputError, match="not a network that registers"):
        dwigeom.register(brain.scan, brain.scan, model=trained.model)


def test_a_folder_with_freesurfer_labels_trains(home, brain, tmp_path):
    for name in "1234":
        datasets.write_subject(replace(brain, bundles={}), tmp_path / "hcp", name)
    recipe = tasks.load_recipe(home / "recipe.toml").capped(1)
    result = dwigeom.train(recipe, tmp_path / "run", data=tmp_path / "hcp")
    assert result.log[-1]["validation_loss"] < result.log[0]["validation_loss"]
    (tmp_path / "hcp/4/T1w/wmparc.nii.gz").unlink()
    with pytest.raises(InputError, match="4: has no tissue labels"):
        dwigeom.train(recipe, tmp_path / "other", data=tmp_path / "hcp")


def test_a_run_that_spent_a_reference_keeps_its_splits(home, brain, tmp_path, monkeypatch):
    for name in "12345":
        datasets.write_subject(replace(brain, bundles={}), tmp_path / "hcp", name)
    recipe = tasks.load_recipe(home / "recipe.toml").changed(
        data={"train": 1, "validation": 1, "test": 9}
    )
    with pytest.warns(dwigeom.InputWarning, match="splits shrank"):
        with monkeypatch.context() as earlier:  # as every task once did
            earlier.setattr(
                "dwigeom.training.sources.folder_cohort",
                lambda *x, **options: datasets.folder_cohort(*x, **options | {"reference": True}),
            )
            first = dwigeom.train(recipe.capped(1), tmp_path / "run", data=tmp_path / "hcp")
        later = dwigeom.train(recipe.capped(2), tmp_path / "run", data=tmp_path / "hcp")
        rows = dwigeom.evaluate(later, data=tmp_path / "hcp", baselines=False, allow_doubtful=True)
        assert len(tasks.open_cohort(recipe, tmp_path / "hcp").test) == 3
    assert later.log[-1]["step"] == 2 and [row["subject"] for row in rows] == ["2", "3"]
    assert first.model.provenance["subjects"]["reference"] == "1"


def test_the_full_recipe_for_lesions_takes_a_bids_folder(tmp_path):
    subject = replace(datasets.simulate(voxel_size=6, lesions=20), bundles={})
    for name in "1234":
        datasets.write_subject(subject, tmp_path / "bids", name, layout="bids")
    full = tasks.load_recipe("pq-tensor-field-full").capped(1)
    small = full.model | {"voxel_size": 6, "size": 3, "points": 6}
    recipe = replace(
        full,
        model=small,
        training=replace(full.training, crop=8),
        data=replace(full.data, train=1, validation=1, test=1),
    )
    assert np.array_equal(
        tasks.open_cohort(recipe, tmp_path / "bids")["sub-4"].tissue == 2, subject.lesions
    )
    result = dwigeom.train(recipe, tmp_path / "run", data=tmp_path / "bids")
    assert "auc lesion" in dwigeom.evaluate(result, data=tmp_path / "bids", baselines=False)[0]
    next((tmp_path / "bids/sub-4").rglob("*lesion*")).unlink()
    with pytest.raises(InputError, match="sub-4: has no lesion mask"):
        dwigeom.train(recipe, tmp_path / "other", data=tmp_path / "bids")


@pytest.mark.usefixtures("anatomy")
def test_shipped_weights_find_lesions_on_another_table():
    bvals, bvecs = datasets.gradient_table({1000: 60}, seed=5)
    subject = datasets.person(3, bvals=bvals, bvecs=bvecs, voxel_size=3, lesions=3)
    result = dwigeom.segment(subject.scan, model="pq-tensor-field")
    truth = subject.scan.mask * (1 + subject.lesions)
    scores = tasks.score_segmentation(result.probabilities, truth, result.classes)
    assert scores["lesion"]["average_precision"] > 0.5


def test_shipped_weights_label_a_brain_that_they_never_saw():
    subject = varied_brain(0)
    result = dwigeom.segment(subject.scan, model=models.load("se3-small"))
    scores = tasks.score_segmentation(result.probabilities, subject.tissue)
    assert min(scores[name]["dice"] for name in ("CSF", "white", "grey")) > 0.7
    assert scores["subcortical"]["auc"] > 0.9


def test_shipped_weights_agree_with_a_real_t1(real_scans):
    folder = real_scans / "philips-16dir"
    if not (folder / "tissue.nii.gz").exists():
        pytest.skip("there are no tissue labels")
    labels, truth = (
        dwigeom.segment(folder / "dwi.nii.gz", model="se3-small").labels,
        load_image(folder / "tissue.nii.gz")[0],
    )
    both = (labels > 0) & (truth > 0)
    assert (np.where(labels == 2, 4, labels) == truth)[both].mean() > 0.7
