from dataclasses import asdict, replace

import pytest

from dwigeom import InputError, models, viz
from dwigeom.datasets.cohort import shrunk
from dwigeom.tasks import load_recipe, run_folder
from dwigeom.training.profiles import recipe_text, shipped_recipes
from dwigeom.training.recipe import Training

TEXT = recipe_text("voxelmorph-quick")


@pytest.mark.parametrize("name", [x for x in models.names() if x not in models.names("study")])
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
    assert gpu.model["name"] == name and gpu.data.source == "people"
    assert gpu.data.scanner == "fixed" or gpu.data.scans is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_saved_on_windows(tmp_path, encoding):
    (tmp_path / "r.toml").write_text(TEXT, encoding, newline="\r\n")
    assert load_recipe(tmp_path / "r.toml") == load_recipe("voxelmorph-quick")


def test_a_recipe_saved_in_a_code_page(tmp_path):
    text = 'format = 2\nbase = "lesion-cnn-quick"\nmodel.classes = ["weiße Substanz", "Läsion"]'
    (tmp_path / "r.toml").write_text(text, "cp1252")
    assert load_recipe(tmp_path / "r.toml").model["classes"] == ("weiße Substanz", "Läsion")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("learning_rate", "learning_rat", "training.learning_rat is not .* mean learning_rate"),
        ("epochs =", "# epochs =", "training.epochs is missing"),
        ("epochs =", "epochs = 0 #", "epochs must be greater than or equal to 1, not 0"),
        ("epochs =", "epochs = true #", "epochs must be a valid integer"),
        ("learning_rate =", "learning_rate = nan #", "a finite number"),
        ('"cosine"', '"linear"', "'constant' or 'cosine'"),
        ('"voxelmorph"', '"absent"', "'absent' is not a model"),
        ("channels = [", "channels = [-1,", "channels must be"),
        ("voxel_size", "voxelsize", "model.voxelsize is not"),
        ("[data]", "[data]\nshape = [64, 80]", "shape must have at least 3"),
        ("format = 2", "format = 3", "newer dwigeom"),
        ("format = 2", "", "format must be"),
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
    path.write_text(f"format = 2\n{text}")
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
        ('"mvc-quik"', r"r\.toml: its base: .* are mvc-quick"),
        ('"mvc"', "its base: .* no such file"),  # or the file's meaning would depend on the profile
        pytest.param(f'"{"x" * 5000}"', "its base: .* no such file", id="long"),
        ('""', "base: must be"),
        ('["mvc-quick"]', "base: must be"),
        ('"r.toml"', "form a cycle"),
        ('"lab/back.toml"', r"r\.toml: its base: .*back\.toml: .* form a cycle"),
        ('"lab/wrong.toml"', r"r\.toml: training.epoch is"),
        ('"lab/newer.toml"', r"newer\.toml: has format 3"),
    ],
)
def test_a_wrong_base_is_named(tmp_path, base, message):
    write(tmp_path / "lab/back.toml", 'base = "../r.toml"')
    write(tmp_path / "lab/wrong.toml", 'base = "mvc-quick"\ntraining.epoch = 1')
    (tmp_path / "lab/newer.toml").write_text("format = 3")
    with pytest.raises(InputError, match=message):
        load_recipe(write(tmp_path / "r.toml", f"base = {base}"))


def test_a_recipe_is_all_the_settings_for_its_model_and_its_profile(tmp_path, monkeypatch):
    monkeypatch.setattr("dwigeom.training.profiles.SHIPPED", tmp_path)
    write(
        tmp_path / "paper.toml",
        """models = ["a", "b"]
        settings = [
            {profiles = ["quick", "full"], training = {epochs = 1, batch = 2}},
            {profiles = ["full"], training.epochs = 9},
            {profiles = ["full"], models = ["b"], training.batch = 4},
        ]""",
    )
    found = {name: tuple(x["training"].values()) for name, x in shipped_recipes().items()}
    assert found == {"a-quick": (1, 2), "b-quick": (1, 2), "a-full": (9, 2), "b-full": (9, 4)}


def test_schedules():
    halving = Training(epochs=500, learning_rate=1.0, halve_every=100)
    assert [halving.rate(epoch) for epoch in (0, 99.9, 100, 499)] == [1, 1, 0.5, 1 / 16]
    cosine = Training(epochs=10, learning_rate=1.0, schedule="cosine")
    assert [cosine.rate(epoch) for epoch in (0, 5, 10)] == pytest.approx([0.1, 0.5, 0])


@pytest.mark.parametrize("sizes", [(1, 1, 50), (1, 50, 1), (349, 25, 25), (9, 1, 0)])
def test_shrunk_splits_use_every_subject_once_and_leave_none_empty(sizes):
    for found in range(3, sum(sizes)):
        counts = shrunk(sizes, found)
        assert sum(counts) == found and [n > 0 for n in counts] == [n > 0 for n in sizes]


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
    assert reduced["data"]["pairs"] == "reference" and "refinement" not in reduced["model"]
