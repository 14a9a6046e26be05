"""What a reader's own kernel shows when the sample cannot be fetched."""

import pytest

pytestmark = pytest.mark.slow

nbclient = pytest.importorskip("nbclient")
v4 = pytest.importorskip("nbformat.v4")


def test_setup_announces_simulated_data_and_figures_display(tmp_path, monkeypatch):
    monkeypatch.setenv("DWIGEOM_OFFLINE", "1")
    monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path))
    monkeypatch.delenv("DWIGEOM_MIRROR", raising=False)
    cells = [
        "import torch; from dwigeom import viz; scan = viz.setup().scan",
        "figure = viz.plot_slices(scan.b0, scan)",
        "viz.plot_glyphs(torch.eye(6))",
    ]
    notebook = nbclient.execute(v4.new_notebook(cells=[*map(v4.new_code_cell, cells)]))
    (note, source), (slices,), (glyphs,) = (cell.outputs for cell in notebook.cells)
    assert "Simulated data" in note.data["text/html"]
    assert [*source.data.values()] == ["'simulated'"]
    assert "image/png" in slices.data
    assert glyphs.data["application/vnd.plotly.v1+json"]["config"]["showSendToCloud"] is False


def test_a_cell_is_recorded_with_its_package_and_replayed_without(tmp_path, monkeypatch):
    monkeypatch.setenv("DWIGEOM_RECORD", "1")
    (tmp_path / "rare.py").write_text("answer = 42")
    start = (
        "import pathlib; from dwigeom.viz.book import recordings as r\n"
        "r.FOLDER = pathlib.Path.cwd()\n"
        "get_ipython().register_magic_function(r.needs, 'cell')"
    )
    cell, removal = (
        "%%needs rare\nimport rare\nprint(rare.answer)",
        "import sys; del sys.modules['rare']; pathlib.Path('rare.py').unlink()",
    )
    notebook = v4.new_notebook(
        cells=[*map(v4.new_code_cell, [start, cell, removal, cell, f"{cell}  # changed"])]
    )
    _, live, _, replayed, changed = (
        c.outputs for c in nbclient.execute(notebook, tmp_path, allow_errors=True).cells
    )
    assert [output.text for output in live] == ["42\n"] == [replayed[1].text]
    assert "Recorded output" in replayed[0].data["text/html"] and "make rare" in changed[0].evalue
