from dataclasses import asdict, replace

import pytest

from dwigeom import InputError, InputWarning, models, viz
from dwigeom.tasks import load_recipe, run_folder
from dwigeom.training.examples import shrunk
from dwigeom.training.recipe import Training, recipe_text, shipped_recipes

TEXT = recipe_text("voxelmorph-quick")


@pytest.mark.parametrize("name", models.names())
def test_the_profile_chooses_the_recipe(name, monkeypatch):
    monkeypatch.delenv("DWIGEOM_PROFILE", raising=False)
    assert load_recipe(name) == load_recipe(f"{name}-quick")
    monkeypatch.setenv("DWIGEOM_PROFILE", "full")
    monkeypatch.setenv("DWIGEOM_MAX_STEPS", "3")
    full = load_recipe(name)
    subjects = 349 if name in models.names("registration") else {"pq-tensor-field": 38}.get(name, 1)
    data = ("people", 13) if name.endswith("unet") else ("folder", subjects)
    assert (full.data.source, full.data.train, full.training.max_steps) == (*data, 3)
    assert load_recipe(full) == full
    monkeypatch.setenv("DWIGEOM_VOXEL_SIZE", "10")
    coarse = load_recipe(name)
    assert coarse.model["voxel_size"] == 10
    assert not full.data.shape or 4 * coarse.data.shape[1] == full.data.shape[1]
    monkeypatch.setenv("DWIGEOM_PROFILE", "gpu")
    gpu = load_recipe(name)
    assert gpu.model["name"] == name and gpu.data.source in ("people", "visits")
    assert gpu.data.source != "visits" or gpu.data.scans is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_saved_on_windows(tmp_path, encoding):
    (tmp_path / "r.toml").write_text(TEXT, encoding, newline="\r\n")
    assert load_recipe(tmp_path / "r.toml") == load_recipe("voxelmorph-quick")


def test_letters_lost_to_a_code_page_are_reported(tmp_path):
    text = 'format = 1\nbase = "lesion-cnn-quick"\nmodel.classes = ["weiß", "Läsion"]'
    (tmp_path / "r.toml").write_text(text, "cp1252")
    with pytest.warns(InputWarning, match="save it as UTF-8"):
        load_recipe(tmp_path / "r.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("learning_rate", "learning_rat", "training.learning_rat is not .* mean learning_rate"),
        ("epochs =", "# epochs =", "training.epochs is missing"),
        ("epochs =", "epochs = 0 #", "epochs must be at least 1"),
        ("epochs =", "epochs = true #", "epochs must be a whole number"),
        ("learning_rate =", "learning_rate = nan #", "a finite number"),
        ('"cosine"', '"linear"', "one of 'constant', 'cosine'"),
        ('"voxelmorph"', '"absent"', "'absent' is not a model"),
        ("channels = [", "channels = [-1,", "channels must be"),
        ("voxel_size", "voxelsize", "model.voxelsize is not"),
        ("[data]", "[data]\nshape = [64, 80]", "three sizes"),
        ("format = 1", "format = 2", "newer dwigeom"),
        ("format = 1", "", "format must be"),
        ("name =", "# name =", "model.name is missing"),
        ("[data]", "[data", "not valid TOML"),
    ],
)
def test_a_wrong_recipe_is_named(tmp_path, old, new, message):
    (tmp_path / "r.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(InputError, match=rf"r\.toml: .*{message}"):
        load_recipe(tmp_path / "r.toml")


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"format = 1\n{text}")
    return path


def test_each_base_is_found_from_its_own_file_and_changed_key_by_key(tmp_path):
    write(tmp_path / "lab/first.toml", 'base = "mvvs-quick"\nmodel.channels = [4, 8]')
    write(tmp_path / "lab/second.toml", 'base = "first.toml"\ntraining = {epochs = 2, batch = 3}')
    path = write(tmp_path / "r.toml", 'base = "lab/second.toml"\ntraining.epochs = 5')
    base = load_recipe("mvvs-quick")
    model = base.model | {"channels": (4, 8)}
    training = replace(base.training, epochs=5, batch=3)
    assert load_recipe(path) == replace(base, model=model, training=training)


@pytest.mark.parametrize(
    ("base", "message"),
    [
        ('"mvc-quik"', r"r\.toml: its base is unknown: .* are mvc-quick"),
        ('"mvc"', "its base is unknown"),  # or the file's meaning would depend on the profile
        pytest.param(f'"{"x" * 5000}"', "its base is unknown", id="long"),
        ('""', "base must be"),
        ('["mvc-quick"]', "base must be"),
        ('"r.toml"', "form a cycle"),
        ('"lab/back.toml"', r"form a cycle: .*r\.toml → .*back\.toml → .*r\.toml"),
        ('"lab/wrong.toml"', r"r\.toml \(based on .*wrong\.toml, mvc-quick\): training.epoch is"),
        ('"lab/newer.toml"', r"newer\.toml: has format 2"),
    ],
)
def test_a_wrong_base_is_named(tmp_path, base, message):
    write(tmp_path / "lab/back.toml", 'base = "../r.toml"')
    write(tmp_path / "lab/wrong.toml", 'base = "mvc-quick"\ntraining.epoch = 1')
    (tmp_path / "lab/newer.toml").write_text("format = 2")
    with pytest.raises(InputError, match=message):
        load_recipe(write(tmp_path / "r.toml", f"base = {base}"))


def test_any_shipped_file_adds_names_but_may_not_repeat_one(tmp_path, monkeypatch):
    expected = load_recipe("voxelmorph-quick")
    monkeypatch.setattr("dwigeom.training.recipe.SHIPPED", tmp_path)
    write(tmp_path / "a.toml", '[new-quick]\nbase = "lab/r.toml"')
    write(tmp_path / "lab/r.toml", TEXT.removeprefix("format = 1"))
    assert load_recipe("new-quick") == expected
    write(tmp_path / "b.toml", "[new-quick]")
    with pytest.raises(InputError, match="called new-quick too"):
        load_recipe("new-quick")


def test_schedules():
    halving = Training(epochs=500, learning_rate=1.0, halve_every=100)
    assert [halving.rate(epoch) for epoch in (0, 99.9, 100, 499)] == [1, 1, 0.5, 1 / 16]
    cosine = Training(epochs=10, learning_rate=1.0, schedule="cosine")
    assert [cosine.rate(epoch) for epoch in (0, 5, 10)] == pytest.approx([0.1, 0.5, 0])


@pytest.mark.parametrize("sizes", [(1, 1, 50), (1, 50, 1), (349, 25, 25), (9, 1, 0)])
def test_shrunk_splits_use_every_subject_once_and_leave_none_empty(sizes):
    wanted = dict(zip(("train", "validation", "test"), sizes, strict=True))
    for found in range(3, sum(sizes)):
        counts = shrunk(wanted, found)
        assert sum(counts.values()) == found
        assert all((counts[key] > 0) == (wanted[key] > 0) for key in wanted)


def test_a_run_is_named_as_its_recipe_and_a_rehearsal_otherwise(monkeypatch, tmp_path):
    monkeypatch.setenv("DWIGEOM_RUNS", str(tmp_path))
    monkeypatch.setenv("DWIGEOM_PROFILE", "full")
    assert run_folder("mvc") == tmp_path / "mvc-full"
    assert (viz.steps(400), viz.is_rehearsal()) == (400, False)
    monkeypatch.setenv("DWIGEOM_MAX_STEPS", "3")
    assert run_folder("mvc") == tmp_path / "mvc-full-3-steps"
    assert (viz.steps(400), viz.is_rehearsal()) == (3, True)


@pytest.mark.parametrize("name", [name for name in shipped_recipes() if "-reduced" in name])
def test_a_reduced_recipe_cuts_down_only_grids_widths_and_steps(name):
    reduced, full = (asdict(load_recipe(name.replace("reduced", x))) for x in ("reduced", "full"))
    sizes = {
        "model": "voxel_size order directions points bvals head channels",
        "training": "epochs examples halve_every validate_every crop freeze_norms mixed",
    }
    for table, keys in sizes.items():
        changed = {key for key, value in reduced[table].items() if value != full[table][key]}
        assert changed and changed <= set(keys.split())
    assert reduced["data"]["pairs"] == "reference" and reduced["model"].get("passes", 1) == 1
