"""From a study's table to a prediction, on small drawn brains."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import torch

import dwigeom
from dwigeom import InputError, InputWarning, cli, datasets, geometry, io, models, signal, tasks
from dwigeom.io.atomic import write_table
from dwigeom.io.gradients import fsl_axes
from dwigeom.models.storage import read_tensors
from dwigeom.models.study import Inputs
from dwigeom.models.targets import KINDS, degrees_between
from dwigeom.tasks.prediction import prepared
from dwigeom.training.examples.crops import _jittered

NUMBERS = np.array([0, 70_000, 3, 1002, 17])
SPLITS = "train", "train", "validation", "test"
TARGETS = {
    "classes": "classes.nii",
    "masks": "masks",
    "maps": "maps.nii",
    "fodfs": "fodfs.nii",
    "axes": "axes.nii",
}


def write(folder, subject):
    scan, tensors = subject.scan, signal.fit_tensors(subject.scan)
    fa, main = signal.fractional_anisotropy(tensors), signal.principal_direction(tensors)
    scan.save(folder / "dwi.nii")
    lobes = geometry.harmonics(main, 4) * fa[..., None]
    images = {
        "mask": scan.mask,
        "classes": NUMBERS[subject.tissue].astype("i4"),
        "masks/deep": np.isin(subject.tissue, (2, 3)),
        "masks/<b>white": subject.tissue == 3,
        "maps": torch.stack([fa, 1e3 + 1e6 * signal.mean_diffusivity(tensors)], -1),
        "fodfs": geometry.convert_harmonics(lobes, "mrtrix", "descoteaux07_legacy"),
        "axes": (main * (fa > 0.2)[..., None]).numpy() @ fsl_axes(scan.affine),
    }
    for name, image in images.items():
        io.save_image(folder / f"{name}.nii", np.asarray(image), scan.affine)


def table(home, target, splits=SPLITS, name="study.csv", **columns):
    rows = [
        {"dwi": f"{n}/dwi.nii", "mask": f"{n}/mask.nii", "target": f"{n}/{target}", "split": split}
        | {key: cells[n] for key, cells in columns.items()}
        for n, split in enumerate(splits)
    ]
    write_table(home / name, rows)
    return home / name


def small(kind, steps=2, profile="", **options):
    recipe = tasks.load_recipe(f"my-{kind.replace('axes', 'fodfs')}{profile}")
    model = {"types": [[4, 1, 1], [4, 1, 1]], "features": [6, 1], "hidden": 16, "upright": False}
    training = {"epochs": 1, "examples": steps, "crop": 8, "learning_rate": 0.025, "jitter": 0.0}
    return recipe.changed(model=model | options, training=training)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """Four brains, each with its own grid and table."""
    home = tmp_path_factory.mktemp("study")
    for n, size in enumerate([7, (7, 7, 8), 7, 7.5]):
        bvals, bvecs = datasets.gradient_table({1000: 12 + 2 * n}, seed=n)
        write(home / str(n), datasets.simulate(n, voxel_size=size, bvals=bvals, bvecs=bvecs))
    return home


@pytest.fixture(scope="module")
def runs(home):
    return {
        kind: dwigeom.train(small(kind, 60), home / kind, data=table(home, target))
        for kind, target in TARGETS.items()
    }


def scan_of(home, n=3):
    return dwigeom.load(home / f"{n}/dwi.nii", mask=home / f"{n}/mask.nii")


def test_each_target_comes_back_in_its_own_numbers_units_and_convention(home, runs):
    scan = scan_of(home)
    found = {kind: dwigeom.predict(scan, run.folder) for kind, run in runs.items()}
    true = {kind: io.load_image(home / "3" / x)[0] for kind, x in TARGETS.items() if x != "masks"}
    for kind, result in found.items():
        assert kind == "masks" or result.values.shape == true[kind].shape
        assert np.array_equal(result.affine, scan.affine) and not result.values[~scan.mask].any()
    brain = scan.mask
    assert (found["classes"].values == true["classes"])[brain].mean() > 0.6
    assert found["masks"].names == ("<b>white", "deep") and found["masks"].values.dtype == "u1"
    errors = abs(found["maps"].values - true["maps"])[brain].mean(0)
    assert (errors < 0.6 * true["maps"][brain].std(0)).all()
    assert (found["fodfs"].holds, found["axes"].holds) == ("fod dipy", "vectors fsl")
    fibrous = true["axes"].any(-1)
    ours, theirs = (torch.tensor(x[fibrous]).float() for x in (found["axes"].values, true["axes"]))
    assert degrees_between(ours, theirs).median() < 10
    assert torch.allclose(ours.norm(dim=1), torch.ones(()), atol=1e-3)
    ours, theirs = (x[fibrous, 1:].ravel() for x in (found["fodfs"].values, true["fodfs"]))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.6


@pytest.mark.parametrize("kind", ["maps", "fodfs"])
def test_the_answer_turns_with_the_head_and_the_baselines_does_not(home, runs, kind):
    scan, errors = scan_of(home), {}
    rotation = geometry.cube_group(dtype=torch.float64)[7]
    assert not torch.equal(rotation, torch.eye(3).double())
    options = runs[kind].model.options | {"convention": "mrtrix" if kind == "fodfs" else None}
    for name in models.names("study"):
        network = models.build(name, **options | {"equivariant": "tensor" in name})
        still, turned = (
            torch.tensor(dwigeom.predict(x, network).values[scan.mask]).double()
            for x in (scan, scan.moved(geometry.rigid_motion(rotation).numpy()))
        )
        still = geometry.rotate_harmonics(still, rotation) if kind == "fodfs" else still
        errors[name] = ((turned - still).norm(dim=0) / (still - still.mean(0)).norm(dim=0)).max()
    assert errors["study-tensor-unet"] < 1e-3 < 0.05 < errors["study-unet"]


def test_the_order_in_which_a_scan_is_stored_changes_nothing(home, runs):
    scan = scan_of(home)
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = len(scan.data) - 1
    other = replace(scan, data=scan.data[::-1], mask=scan.mask[::-1], affine=scan.affine @ flip)
    first, second = (dwigeom.predict(x, runs["axes"].model).values for x in (scan, other))
    world = [
        torch.tensor(x[scan.mask] @ fsl_axes(y.affine).T)
        for x, y in ((first, scan), (second[::-1], other))
    ]
    assert degrees_between(*world).quantile(0.99) < 0.5


@pytest.mark.parametrize("kind", TARGETS)
def test_evaluate_finds_the_runs_own_test_rows_upright_and_turned(runs, kind):
    upright, turned = dwigeom.evaluate(runs[kind].folder)
    figure = {"maps": "error", "fodfs": "correlation", "axes": "angle"}.get(kind, "dice")
    assert (upright["subject"], turned["method"]) == ("3", "turned")
    assert upright[figure] == pytest.approx(turned[figure], rel=0.01) and upright[figure] > 0


def test_scores_have_their_right_values():
    def scores(kind, names, found, true):
        kind = KINDS[kind](names, ((0, 1, 2, 3, 4),), "mrtrix")
        return kind.scores(torch.as_tensor(found).float(), torch.as_tensor(true).float())

    found = scores("classes", ("0", "5", "9"), [[0], [5], [5], [0]], [[0], [5], [0], [0]])
    assert found == pytest.approx({"dice": 2 / 3, "dice 5": 2 / 3})
    assert scores("masks", "ab", [[1, 1], [0, 0]], [[1, 0], [0, 1]]) == {
        "dice": 0.5,
        "dice a": 1,
        "dice b": 0,
    }
    assert scores("maps", "a", [[1], [5]], [[2], [2]]) == {"error": 2, "error a": 2}
    assert scores("axes", "123", [[-2, 0, 0]], [[1, 1, 0]])["angle"] == pytest.approx(45)
    x, y = geometry.harmonics(torch.eye(3)[:2, None], 2)
    found = scores("fodfs", "123456", x, y)
    assert (found["correlation"], found["angle"]) == pytest.approx((-0.5, 90), rel=0.05)


def test_a_runs_page_has_its_curves_and_subjects_with_their_names_as_text(home, tmp_path):
    splits, names = ("train", "validation", "validation"), ["a", "<i>b", "=c"]
    path = table(home, "masks", splits, subject=names)
    page = (dwigeom.train(small("masks"), tmp_path, data=path).folder / "report.html").read_text()
    assert page.count("<polyline") == 2 and page.count("<img") == 4
    assert "Best: " in page and "Worst: " in page and "&lt;i&gt;b" in page and "<b>" not in page
    with (tmp_path / "validation.csv").open() as file:
        dice = [float(row["dice"]) for row in csv.DictReader(file)]
    assert len(dice) == 2 and dice[0] >= dice[1]


def test_the_command_writes_an_image_or_a_folder_and_replaces_nothing(home, runs, tmp_path, capsys):
    def predict(kind, output):
        return cli.main(
            [
                "predict",
                f"{home}/3/dwi.nii",
                "--model",
                f"{home}/{kind}",
                "-o",
                f"{tmp_path}/{output}",
            ]
        )

    assert [predict("masks", x) for x in ("a", "a.mif", "a", "a.png")] == [0, 0, 2, 2]
    assert np.array_equal(
        io.load_image(tmp_path / "a/deep.nii.gz")[0], io.load_image(tmp_path / "a.mif")[0][..., 1]
    )
    assert predict("fodfs", "b") == 2 and "exists already" in capsys.readouterr().err
    with pytest.raises(InputError, match="use predict"):
        dwigeom.segment(scan_of(home), model=runs["classes"].model)
    with pytest.raises(InputError, match="no answer for one scan"):
        dwigeom.predict(scan_of(home), "voxelmorph")


def test_a_scan_of_another_protocol_is_refused(home, runs):
    scan = replace(scan := scan_of(home), bvals=3 * scan.bvals)
    with pytest.raises(InputError, match="b-value on shell 1 is 3000"):
        dwigeom.predict(scan, runs["maps"].model)


def test_every_faulty_target_is_named_before_training(home, tmp_path):
    labels, affine = io.load_image(home / "3/classes.nii")
    affine[0, 3] += 100
    io.save_image(home / "3/moved.nii", labels, affine)
    io.save_image(home / "3/far.nii", labels[1:], affine + np.eye(4, k=3) * 300)
    targets = ["classes.nii", "maps.nii", "none.nii", "moved.nii", "far.nii", "masks"]
    rows = [{"dwi": "3/dwi.nii", "target": f"3/{name}", "split": "train"} for name in targets]
    write_table(path := home / "faulty.csv", [*rows, rows[0] | {"target": ""}])
    wanted = (
        "3: .*2 volumes",
        "4: .*no such",
        "5: .*elsewhere",
        "6: .*outside",
        "7: .*folder",
        "8: .*no target",
    )
    with pytest.raises(InputError, match="6 faults:\nrow " + ".*\nrow ".join(wanted)):
        dwigeom.train(small("classes"), tmp_path / "run", data=path)
    assert not (tmp_path / "run").exists()
    for kind, message in ("masks", "no mask"), ("fodfs", "an axis has 3"):
        with pytest.raises(InputError, match=message):
            tasks.open_task(small(kind), data=table(home, "classes.nii"))


def test_directions_in_no_known_convention_are_refused(home):
    for n in range(4):
        axes, affine = io.load_image(home / f"{n}/axes.nii")
        io.save_image(home / f"{n}/swapped.nii", axes[..., [1, 2, 0]], affine)
    with pytest.raises(InputError, match="convention of none"):
        tasks.open_task(small("axes"), data=table(home, "swapped.nii"))


def test_one_row_of_painted_slices_holds_some_cubes_out(home, tmp_path):
    labels, affine = io.load_image(home / "0/classes.nii")
    io.save_image(home / "0/painted.nii", labels * (np.arange(labels.shape[2]) % 3 == 0), affine)
    with pytest.warns(InputWarning, match="0 is taken as unlabelled"):
        task = tasks.open_task(small("classes"), data=table(home, "painted.nii", [""]))
    assert task.model.options["outputs"] == ("3", "17", "1002", "70000")
    ours, held = (task._target(task.cohort[x]).known for x in task.cohort.records)
    assert not (ours & held).any() and ours.sum() > 3 * held.sum() > 0
    io.save_image(
        home / "0/few.nii", np.searchsorted(np.sort(NUMBERS), labels).astype("u1"), affine
    )
    recipe = tasks.load_recipe("my-scan").changed(model={"voxel_size": 7})
    assert tasks.open_task(recipe, data=table(home, "few.nii", [""])).cohort.validation


def test_slices_with_a_background_keep_it_if_the_others_are_marked_unlabelled(home):
    labels, affine = io.load_image(home / "0/classes.nii")
    painted = np.where(np.arange(labels.shape[2]) % 3, -1, labels * (labels != 17))
    io.save_image(home / "0/marked.nii", painted.astype("i4"), affine)
    task = tasks.open_task(small("classes"), data=table(home, "marked.nii", [""]))
    assert task.model.kind.names == ("0", "3", "1002", "70000")


def test_a_map_that_is_nearly_zero_in_most_voxels_is_scaled_by_its_tail(home):
    maps, affine = io.load_image(home / "0/maps.nii")
    io.save_image(home / "0/density.nii", maps[..., 0] ** 8, affine)
    task = tasks.open_task(small("maps"), data=table(home, "density.nii", [""]))
    codes = torch.cat([example[-1].flatten() for example in task.examples("train")])
    assert 3 < codes.quantile(0.995) < 60


def test_labels_of_ones_own_are_not_taken_for_freesurfers(home):
    with pytest.raises(InputError, match=r"4 faults:\nrow 2: .*use my-classes"):
        tasks.open_task("cnn-small-quick", data=table(home, "classes.nii"))


def test_a_table_serves_registration_and_its_masks_give_the_dice(home, tmp_path):
    recipe = tasks.load_recipe("voxelmorph-quick").changed(model={"voxel_size": 14}).capped(1)
    run = dwigeom.train(recipe, tmp_path, data=table(home, "masks"))
    assert run.model.provenance["subjects"]["reference"] == "0"
    assert dwigeom.evaluate(run, baselines=False)[0]["dice deep"] > 0.5


def test_evaluate_scores_the_new_rows_of_a_table_and_refuses_relatives(home, tmp_path):
    path = table(home, "maps.nii", SPLITS[:3], group="abc")
    run = dwigeom.train(small("maps"), tmp_path / "a", data=path)
    other = table(home, "maps.nii", [""] * 4, "other.csv", group="abcd")
    assert [row["subject"] for row in dwigeom.evaluate(run, data=other, baselines=False)] == ["3"]
    other = table(home, "maps.nii", [""] * 4, "other.csv", group="abcb")
    with pytest.raises(InputError, match="their relatives, were used in training: 3"):
        dwigeom.evaluate(run, data=other)
    # What the first weights had seen is no test for the second.
    later = table(home, "maps.nii", ("test", "train", "validation", "train"))
    tuned = dwigeom.train(small("maps"), tmp_path / "b", data=later, start=run.folder)
    with pytest.raises(InputError, match="used in training: 0"):
        dwigeom.evaluate(tuned)
    assert str(home) not in str(tuned.model.provenance)


def test_a_run_is_made_longer_and_ends_as_if_it_had_never_stopped(home, tmp_path, capsys):
    recipe, path = small("maps", 4), table(home, "maps.nii")
    dwigeom.train(recipe, tmp_path / "whole", data=path)
    for steps in (2, None):
        dwigeom.train(recipe.capped(steps), tmp_path / "parts", data=path)
    whole, parts = (
        read_tensors(tmp_path / x / "checkpoint.safetensors", "checkpoint")[0]
        for x in ("whole", "parts")
    )
    assert all(torch.equal(whole[key], parts[key]) for key in whole if key.startswith("model"))
    words = ["train", f"{tmp_path}/parts/checkpoint.safetensors", "-o", f"{tmp_path}/parts", "-q"]
    assert cli.main([*words, "--data", str(path), "--max-steps", "8"]) == 0
    assert "ends at step 4; --epochs makes it longer" in capsys.readouterr().out
    assert cli.main([*words, "--data", str(path), "--epochs", "2"]) == 0
    assert "Step 8 of 8" in (tmp_path / "parts/report.html").read_text()
    with pytest.raises(InputError, match="has taken 8 steps"):
        dwigeom.train(recipe, tmp_path / "parts", data=path)


@pytest.mark.parametrize("name", ["unet", "tensor-unet"])
def test_fine_tuning_starts_with_the_segmenters_own_features(home, name):
    source = models.load(name)
    task = tasks.open_task("my-classes", data=table(home, "classes.nii"), start=source)
    x = torch.randn(1, 8, 8, 8, task.model.in_channels)
    known = x[..., :14] if name == "unet" else x[..., [*range(6), *range(10, 18)]]
    assert torch.allclose(task.model.unet(x), source.unet(known)[..., :24], atol=1e-3)
    assert task.model.kind.names[-1] == "70000" and task.start["model"] == name


def test_a_run_goes_on_only_from_the_weights_that_it_began_with(home, runs, tmp_path):
    recipe, path = small("masks"), table(home, "masks")
    dwigeom.train(recipe, tmp_path, data=path, start=runs["classes"].model)
    with pytest.raises(InputError, match="differs in its start"):
        dwigeom.train(recipe, tmp_path, data=path, start=runs["masks"].model)
    moved = {}
    for share in (1e-6, 1):
        tuned = recipe.changed(training={"tuned_share": share})
        run = dwigeom.train(tuned, tmp_path / str(share), data=path, start=runs["classes"].model)
        last = read_tensors(run.folder / "checkpoint.safetensors", "checkpoint")[0]
        first = runs["classes"].model.unet.state_dict()
        moved[share] = max((last[f"model/unet.{k}"] - x).norm() for k, x in first.items())
    assert moved[1e-6] < 1e-5 < 1e-3 < moved[1]
    with pytest.raises(InputError, match="has another task"):
        tasks.open_task(recipe, data=path, start="voxelmorph")


def test_a_module_of_ones_own_takes_the_place_of_the_unet(home, tmp_path):
    path = table(home, "maps.nii")
    run = dwigeom.train(small("maps"), tmp_path / "a", data=path, model=torch.nn.Linear(23, 11))
    loaded = models.load(run.folder, model=torch.nn.Linear(23, 11))
    assert np.array_equal(*(dwigeom.predict(scan_of(home), x).values for x in (loaded, run.model)))
    with pytest.raises(InputError, match="must give"):
        dwigeom.train(small("maps"), tmp_path / "b", data=path, model=torch.nn.Linear(23, 4))


def test_jitter_keeps_each_voxel_on_its_place_in_the_cube():
    ramp, places = geometry.Grid((12, 12, 12), np.eye(4)).points(), 4 + 3 * torch.rand(50, 3)
    cube, moved, _ = _jittered(Inputs(ramp, places, places), 0.1, np.random.default_rng(0))
    found = geometry.sample(cube, geometry.Grid(cube.shape, np.eye(4)), moved)
    assert (moved - places).abs().max() > 0.2
    for axis in range(3):  # but for that channel's gain and offset
        assert np.corrcoef(found[:, axis], places[:, axis])[0, 1] > 0.99999


def test_the_papers_networks_are_fine_tuned_too_also_to_more_classes(home):
    source, scan = models.load("se3-small"), scan_of(home)
    labels = scan.mask * (1 + np.indices(scan.mask.shape)[0] % 6)
    tuned = tasks.open_task("my-scan", data=scan, labels=labels, start=source).model
    pairs = list(zip(tuned.parameters(), source.parameters(), strict=True))
    assert len(tuned.classes) == 6 and all(torch.equal(*pair) for pair in pairs[:-2])
    task = tasks.open_task("voxelmorph-quick", data=table(home, "masks"), start="voxelmorph")
    assert torch.equal(task.model.like, models.load("voxelmorph").like)


def test_the_template_tells_left_from_right_in_any_pose_and_a_slab_is_not_told(anatomy):
    network = models.build("study-tensor-unet", voxel_size=6.0, bvals=(1000.0,))
    scan = anatomy.scan
    rightwards = geometry.Grid.of(scan).points()[scan.mask][:, 0]
    rotation = geometry.random_rotations(1, seed=4, dtype=torch.float64)[0]
    upright, turned = (
        prepared(network, x, False)[0].own[:, :8]
        for x in (scan, scan.moved(geometry.rigid_motion(rotation).numpy()))
    )
    assert np.corrcoef(upright[:, 0], rightwards)[0, 1] > 0.99
    assert (turned - upright).norm() < 0.05 * upright.norm()
    slab = replace(scan, mask=scan.mask & (abs(np.arange(scan.mask.shape[2]) - 30) < 4))
    with pytest.warns(InputWarning, match="no whole adult brain"):
        assert not prepared(network, slab, False)[0].own[:, :8].any()
