import csv
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dwigeom import InputError, InputWarning, datasets, evaluate, models, register, tasks, train
from dwigeom.cli import main
from dwigeom.io.ownership import own_folder
from dwigeom.models.registration.voxelmorph import VoxelMorph
from dwigeom.models.storage import read_tensors
from dwigeom.tasks import load_recipe, open_cohort, score_registration
from dwigeom.training import checkpoints
from dwigeom.training.examples.pairs import Prepared
from dwigeom.training.loop import make_optimiser

RECIPE = """
format = 2
model = {name = "voxelmorph", channels = [4, 6], voxel_size = 8.0}
data = {source = "drawn", train = 3, validation = 1, test = 1, pairs = "any"}
training = {epochs = 16, learning_rate = 3e-3, batch = 2, schedule = "cosine"}
"""


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A folder with the recipe and a cache of its own."""
    folder = tmp_path_factory.mktemp("training")
    (folder / "recipe.toml").write_text(RECIPE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DWIGEOM_CACHE", str(folder / "cache"))
        yield folder


@pytest.fixture(scope="module")
def run(home):
    return train(home / "recipe.toml", home / "run")


def changed(home, **training):
    return load_recipe(home / "recipe.toml").changed(training=training)


def final(folder):
    return read_tensors(folder / "checkpoint.safetensors", "checkpoint")[0]


def command(home, output, recipe="recipe.toml"):
    return [sys.executable, "-m", "dwigeom", "train", home / recipe, "-o", output, "-q"]


def test_training_lowers_the_loss_and_logs_it(run):
    with (run.folder / "log.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows] == list(range(0, 25, 2))
    losses = [float(row["validation_loss"]) for row in rows]
    loaded = models.load(run.folder)
    assert loaded.provenance["validation_loss"] == min(losses) < 0.99 * losses[0]
    assert loaded.provenance["data"] == "simulated brains at 8 mm"
    assert_close(loaded.state_dict(), run.model.state_dict(), atol=0, rtol=0)


def test_frozen_norms_keep_their_statistics_while_the_weights_go_on(home):
    model = {"name": "steerable", "scalars": [1, 1], "vectors": [1, 1], "voxel_size": 8.0}
    ends = []
    for number, (epochs, frozen) in enumerate([(1, None), (2, 1), (2, None)]):
        recipe = changed(
            home, epochs=epochs, freeze_norms=frozen, batch=3, crop=8, schedule="constant"
        )
        folder = train(replace(recipe, model=model), home / f"norms-{number}").folder
        ends.append(final(folder))
    first, frozen, free = ends
    variance, weight = (f"model/unet.stem.norm.{part}" for part in ("variance", "weight"))
    assert torch.equal(frozen[variance], first[variance])
    assert not torch.equal(frozen[weight], first[weight])
    assert not torch.equal(free[variance], first[variance])


@pytest.mark.parametrize("name", [x for x in models.names() if x not in models.names("study")])
def test_every_quick_recipe_gets_an_optimiser_with_rates_by_fan_in(name):
    recipe = load_recipe(f"{name}-quick")
    adam = replace(recipe.training, optimiser="adam")  # Muon's own rates are tested with it
    for group in make_optimiser(recipe.build(), adam).param_groups:
        for weight in group["params"]:
            wide = recipe.training.fan_in_power and weight.numel() > 10 * len(weight)
            assert group["share"] == pytest.approx(10 / weight[0].numel() if wide else 1)


def test_the_best_weights_are_kept_and_not_the_last(home, run, tmp_path, monkeypatch):
    loss, scripted = VoxelMorph.loss, iter([3.0, 1.0, 2.0])
    monkeypatch.setattr(
        VoxelMorph,
        "loss",
        lambda m, *x: loss(m, *x) if m.training else torch.tensor(next(scripted)),
    )
    kept = train(changed(home, max_steps=4), tmp_path / "a").model
    monkeypatch.undo()
    train(changed(home, max_steps=2), tmp_path / "b")
    assert kept.provenance["step"] == 2
    assert torch.equal(kept.unet.head.weight, final(tmp_path / "b")["model/unet.head.weight"])
    assert not torch.equal(kept.unet.head.weight, final(tmp_path / "a")["model/unet.head.weight"])


def test_a_killed_run_resumes_to_the_same_weights(home, run, tmp_path):
    with subprocess.Popen(command(home, tmp_path)) as process:
        log = tmp_path / "log.csv"
        while process.poll() is None and not (log.exists() and log.read_text().count("\n") > 3):
            time.sleep(0.005)
        process.kill()
    assert (
        0
        < read_tensors(tmp_path / "checkpoint.safetensors", "checkpoint")[1]["log"][-1]["step"]
        < 24
    )
    (tmp_path / ".dwigeom-half-written").mkdir()
    train(home / "recipe.toml", tmp_path)
    assert_close(final(tmp_path), final(run.folder), atol=0, rtol=0)
    assert not list(tmp_path.glob(".dwigeom-*"))


@pytest.mark.parametrize("writes", [0, 1, 2, 7, 37])
def test_a_stop_between_any_two_writes_resumes(home, run, tmp_path, monkeypatch, writes):
    move, left = Path.replace, iter(range(writes))

    def dying(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return move(source, target)

    monkeypatch.setattr(Path, "replace", dying)
    with pytest.raises(KeyboardInterrupt):
        train(home / "recipe.toml", tmp_path)
    monkeypatch.undo()
    resumed = train(home / "recipe.toml", tmp_path)
    assert_close(models.load(tmp_path).state_dict(), run.model.state_dict(), atol=0, rtol=0)
    assert [row["train_loss"] for row in resumed.log] == [row["train_loss"] for row in run.log]


@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1"])
def test_a_signal_between_validations_loses_no_step(home, run, tmp_path, monkeypatch, name):
    number, loss, calls = getattr(signal, name), VoxelMorph.loss, iter(range(99))

    def signalling(model, *pair):
        if model.training and next(calls) == 8:  # the first example of step 5
            signal.raise_signal(number)
        return loss(model, *pair)

    monkeypatch.setattr(VoxelMorph, "loss", signalling)
    before = signal.signal(number, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            train(home / "recipe.toml", tmp_path)
    finally:
        assert signal.signal(number, before) is signal.default_int_handler
    header = read_tensors(tmp_path / "checkpoint.safetensors", "checkpoint")[1]
    assert (header["step"], header["log"][-1]["step"]) == (5, 4)
    resumed = train(home / "recipe.toml", tmp_path)
    assert next(calls) == 48
    assert_close(final(tmp_path), final(run.folder), atol=0, rtol=0)
    assert [row["train_loss"] for row in resumed.log] == [row["train_loss"] for row in run.log]


def train_in_two_processes(words, status=0):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "OMP_NUM_THREADS": "1"}
    shared |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "CUDA_VISIBLE_DEVICES": ""}
    shared["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    workers = [
        subprocess.Popen(words, env=os.environ | shared | {"RANK": n, "LOCAL_RANK": n})
        for n in "01"
    ]
    try:
        assert [worker.wait(180) for worker in workers] == [status] * 2
    finally:
        for worker in workers:
            worker.kill()


def test_two_processes_reach_the_running_statistics_of_one(home, run, tmp_path):
    model = 'name = "steerable-coupled", scalars = [1, 1], vectors = [1, 1], squarings = 1'
    text = RECIPE.replace('name = "voxelmorph", channels = [4, 6]', model)
    (home / "normed.toml").write_text(
        text.replace("batch = 2", "batch = 2, crop = 10, max_steps = 2")
    )
    train_in_two_processes(command(home, tmp_path / "two", "normed.toml"))
    train(home / "normed.toml", tmp_path / "one")
    one, two = final(tmp_path / "one"), final(tmp_path / "two")
    assert one["model/unet.stem.norm.mean"].abs().min() > 1e-4
    assert_close(two, one, atol=1e-5, rtol=0)


SIGNALLED = """
import os, signal
from dwigeom import cli
from dwigeom.models.registration.voxelmorph import VoxelMorph

loss, calls = VoxelMorph.loss, iter(range(99))

def signalling(model, *pair):
    if model.training and next(calls) == 20 and os.environ["RANK"] == "1":
        signal.raise_signal(signal.SIGUSR1)
    return loss(model, *pair)

VoxelMorph.loss = signalling
cli.run()
"""


def test_two_processes_stop_together_and_reach_the_weights_of_one(home, run, tmp_path):
    words = command(home, tmp_path)
    train_in_two_processes([sys.executable, "-c", SIGNALLED, *words[3:]], -signal.SIGUSR1)
    assert read_tensors(tmp_path / "checkpoint.safetensors", "checkpoint")[1]["step"] == 21
    train(home / "recipe.toml", tmp_path)
    weights = [
        {k: v for k, v in final(f).items() if k.startswith("model/")}
        for f in (tmp_path, run.folder)
    ]
    assert_close(*weights, atol=1e-4, rtol=0)
    # The control: the same steps on half the batch, as if gradients were not shared.
    train(changed(home, batch=1, epochs=8), tmp_path / "half")
    with pytest.raises(AssertionError):
        assert_close(
            {k: final(tmp_path / "half")[k] for k in weights[1]}, weights[1], atol=1e-3, rtol=0
        )


def test_preparing_in_two_processes_leaves_training_nothing_to_fit(
    home, run, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path / "cache"))
    assert main(["train", str(home / "recipe.toml"), "--prepare", "--jobs", "2"]) == 0
    assert "4 subjects take about" in capsys.readouterr().err
    monkeypatch.setattr(VoxelMorph, "features", None)
    monkeypatch.setattr("dwigeom.tasks.training._conclude", lambda _: None)  # it scores raw scans
    found = train(changed(home, max_steps=2), tmp_path / "run").log
    for key in ("train_loss", "validation_loss"):
        assert found[1][key] == pytest.approx(run.log[1][key], rel=0.01)


def test_a_cache_that_will_not_fit_is_refused_before_it_is_filled(home, tmp_path, monkeypatch):
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path / "cache"))
    usage = shutil.disk_usage(tmp_path)._replace(free=10_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(InputError, match=r"4 subjects take about .* set DWIGEOM_CACHE"):
        train(home / "recipe.toml", tmp_path / "run")
    assert len(list(tmp_path.glob("cache/prepared/*.npz"))) == 2


def test_an_estimate_counts_the_steps_and_the_disk_of_the_run(home, run, tmp_path, monkeypatch):
    monkeypatch.setattr("dwigeom.tasks.estimation._SECONDS", 0.01)
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path))
    found = tasks.estimate(home / "recipe.toml")
    assert found.steps == run.log[-1]["step"] and min(found.seconds.values()) > 0
    whole = tasks.prepare(home / "recipe.toml")
    assert found.disk["cache"] == pytest.approx(whole, rel=0.2)
    written = sum(path.stat().st_size for path in run.folder.glob("*.safetensors"))
    assert found.disk["output"] == pytest.approx(written, rel=0.2)
    assert tasks.estimate(home / "recipe.toml").disk["cache"] == 0


def test_only_a_real_run_needs_a_folder(home, run, capsys, monkeypatch):
    monkeypatch.setattr("dwigeom.tasks.estimation._SECONDS", 0.01)
    words = ["train", str(home / "recipe.toml")]
    assert main([*words, "--estimate"]) == 0 and "for 24 steps" in capsys.readouterr().out
    assert main(words) == 2 and "with -o" in capsys.readouterr().err
    assert main([*words, "--prepare", "--jobs", "0"]) == 2
    assert main(["train", "mlp-quick", "--prepare"]) == 2
    assert "only registration has one" in capsys.readouterr().err


def test_a_loss_that_is_not_finite_stops_and_keeps_the_last_good_step(
    home, run, tmp_path, monkeypatch, capsys
):
    loss, calls = VoxelMorph.loss, iter(range(12))
    monkeypatch.setattr(
        VoxelMorph,
        "loss",
        lambda m, *x: loss(m, *x) * (torch.nan if next(calls, None) is None else 1),
    )
    assert main(["train", str(home / "recipe.toml"), "-o", str(tmp_path), "-q"]) == 1
    error = capsys.readouterr().err
    assert "loss is not finite at step 5" in error and "keeps step 4" in error
    monkeypatch.undo()
    train(home / "recipe.toml", tmp_path)
    assert_close(final(tmp_path), final(run.folder), atol=0, rtol=0)


def test_scores_are_never_lost_nor_left_beside_other_weights(home, tmp_path):
    (scores := tmp_path / "evaluation.csv").write_text("mine")
    with pytest.raises(InputError, match=r"evaluation\.csv: exists"):
        train(changed(home, max_steps=1), tmp_path)
    assert list(tmp_path.iterdir()) == [scores]
    train(changed(home, max_steps=1), tmp_path, force=True)
    assert [path.read_text() for path in tmp_path.glob("evaluation-before-*")] == ["mine"]
    assert not scores.exists()


def test_another_run_in_the_folder_is_not_lost(home, run, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "run")
    other = changed(home, seed=1, max_steps=1)
    with pytest.raises(InputError, match="differs in its recipe"):
        train(other, folder)
    assert train(folder / "checkpoint.safetensors", folder).log == run.log
    with (
        own_folder(folder, "any", [], force=True),
        pytest.raises(InputError, match="another run"),
    ):
        train(home / "recipe.toml", folder)
    assert_close(final(folder), final(run.folder))
    assert (
        train(other, folder, force=True).log[0]["validation_loss"] != run.log[0]["validation_loss"]
    )


def test_evaluate_writes_a_row_per_subject_and_method(run, capsys):
    assert main(["evaluate", str(run.folder), "-q", "--no-mrregister"]) == 0
    with (run.folder / "evaluation.csv").open() as file:
        rows = {row["method"]: row for row in csv.DictReader(file)}
    assert list(rows) == ["affine", "voxelmorph", "pairwise"]
    assert {row["subject"] for row in rows.values()} == {"brain-001"}
    assert float(rows["pairwise"]["fa_corr"]) > float(rows["affine"]["fa_corr"])
    assert "dice" in capsys.readouterr().out
    assert main(["evaluate", str(run.folder)]) == 2


def test_names_stay_text_in_tables(tmp_path):
    checkpoints.write_table(tmp_path / "t.csv", [{"subject": "=1+1", "method": 'a,"b"', "x": -1.5}])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == '\'=1+1,"a,""b""",-1.5'


def test_a_folder_of_scans_is_prepared_once_trained_on_and_evaluated(home, tmp_path, monkeypatch):
    for seed in range(4):
        datasets.write_subject(
            datasets.simulate(seed, voxel_size=7.0), tmp_path / "hcp", f"10{seed}"
        )
    recipe = changed(home, max_steps=2)
    with pytest.warns(InputWarning, match="splits shrank"):
        result = train(recipe, tmp_path / "run", data=tmp_path / "hcp")
        monkeypatch.setenv("DWIGEOM_HCP", str(tmp_path / "hcp"))
        (row,) = evaluate(result, baselines=False)
        cohort = open_cohort(recipe, tmp_path / "hcp")
    assert (row["subject"], row["error_mm"]) == ("101", None) and 0.2 < row["dice"] < 1
    assert str(tmp_path) not in repr(result.model.provenance)

    prepared = Prepared(cohort, result.model, None)
    assert prepared.path("103").exists()
    ours, theirs = prepared.scan("103"), prepared.scan("100")
    assert np.allclose(ours.affine[:3, :3], 8 * np.eye(3))
    assert (ours.mask & theirs.mask).sum() > 0.85 * theirs.mask.sum()
    os.utime(table := tmp_path / "hcp/103/T1w/Diffusion/bvecs", (1, 1))
    assert Prepared(cohort, result.model, None).path("103").exists()
    first, second, third = table.read_text().splitlines(keepends=True)
    table.write_text(second + first + third)
    os.utime(table, (1, 1))
    assert not Prepared(cohort, result.model, None).path("103").exists()
    with pytest.warns(InputWarning), pytest.raises(InputError, match="differs in its contents"):
        train(recipe, tmp_path / "run", data=tmp_path / "hcp")
    junk = datasets.simulate(9, voxel_size=7.0)
    weighted = junk.scan.data[..., 1:]
    weighted[:] = np.random.default_rng(0).uniform(99, 400, weighted.shape)
    datasets.write_subject(junk, tmp_path / "hcp", "103")
    with pytest.warns(InputWarning), pytest.raises(InputError, match=r"103: .*alignment failed"):
        train(recipe, tmp_path / "other", data=tmp_path / "hcp")
    assert not (tmp_path / "other").exists()
    datasets.write_subject(datasets.simulate(9, voxel_size=7.0), tmp_path / "hcp", "103")
    with pytest.warns(InputWarning), pytest.raises(InputError, match="differs in its files"):
        train(recipe, tmp_path / "run", data=tmp_path / "hcp")


def test_shipped_weights_improve_on_affine_for_a_brain_they_never_saw(brain, twin):
    affine, network = (
        register(twin.scan, brain.scan, **options)
        for options in ({"transform": "affine"}, {"model": "voxelmorph"})
    )
    before, after = (score_registration(twin, brain, r.deformation) for r in (affine, network))
    assert after["error_mm"] < 0.8 * before["error_mm"] and after["folded"] == 0
    round_trip = network.inverse.compose(network.deformation).displacement
    assert round_trip[torch.tensor(brain.scan.mask)].norm(dim=-1).mean() < 0.4
    assert network.metrics["model"] == "voxelmorph"
    with pytest.raises(InputError, match="leave out transform"):
        register(twin.scan, brain.scan, model="voxelmorph", transform="rigid")
