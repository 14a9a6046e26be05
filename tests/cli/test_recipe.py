import tomllib

import pytest

from dwigeom.cli import main
from dwigeom.tasks import load_recipe
from dwigeom.training.profiles import shipped_recipes


@pytest.fixture
def printed(tmp_path, capsysbinary):
    """Return a function that does `dwigeom recipe RECIPE > copy.toml`."""

    def copy(recipe):
        assert main(["recipe", str(recipe)]) == 0
        path = tmp_path / "copy.toml"
        path.write_bytes(capsysbinary.readouterr().out)
        return path

    return copy


def test_the_names_are_listed(capsys):
    assert main(["recipe"]) == 0
    names = capsys.readouterr().out.split()
    assert {"my-scan", "mvvs-full"} <= set(names) and "format" not in names


@pytest.mark.parametrize("name", shipped_recipes())
def test_a_printed_recipe_reads_back_the_same(name, printed):
    copy = printed(name)
    assert "base" not in tomllib.loads(copy.read_text("utf-8"))
    assert load_recipe(copy) == load_recipe(name)


def test_any_text_survives(tmp_path, printed):
    classes = r"""['say "grey"', 'C:\new', "Müller's 白质 🧠", "two\nlines"]"""
    path = tmp_path / "r.toml"
    path.write_text(f'format = 1\nbase = "mlp-quick"\nmodel.classes = {classes}', "utf-8")
    recipe = load_recipe(printed(path))
    assert recipe == load_recipe(path)
    assert recipe.model["classes"] == ('say "grey"', "C:\\new", "Müller's 白质 🧠", "two\nlines")


def test_a_rehearsal_is_not_printed(printed, monkeypatch):
    expected = printed("voxelmorph-full").read_bytes()
    monkeypatch.setenv("DWIGEOM_MAX_STEPS", "3")
    monkeypatch.setenv("DWIGEOM_VOXEL_SIZE", "10")
    assert printed("voxelmorph-full").read_bytes() == expected


def test_a_wrong_recipe_prints_only_its_error(tmp_path, capsys):
    path = tmp_path / "r.toml"
    path.write_text('format = 1\nbase = "mlp-quick"\nmodel.voxel_size = 0')
    assert main(["recipe", str(path)]) == 2
    out, error = capsys.readouterr()
    assert not out and "voxel_size must be" in error
