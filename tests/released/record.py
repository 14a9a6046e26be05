"""Write the files that hold a release to its promises. It must import that release's code:

    git archive COMMIT | tar -x -C OLD
    PYTHONPATH=OLD:. python tests/released/record.py tests/released/COMMIT

What it writes for one release is never written again.
"""

import ast
import json
import pkgutil
import re
import shutil
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from unittest import mock

import jupytext
import numpy as np

import dwigeom
from dwigeom import datasets, models, tasks
from tests.released import surface

ROOT = Path(dwigeom.__file__).parents[1]
WEIGHTS = ("steerable", "se3-small", "pq-tensor-field")  # the shipped ones that are small
RECIPE = """format = 2

[model]
name = "voxelmorph"
channels = [4, 6]
voxel_size = 8.0

[data]
source = "drawn"
train = 2
validation = 1
test = 1

[training]
epochs = 4
learning_rate = 3e-3
schedule = "cosine"
"""


def chapter_paths():
    """Find every name that a chapter imports from dwigeom, or reads off one of its modules."""
    found = set()
    for page in sorted((ROOT / "book").rglob("*.md")):
        if "{code-cell}" not in page.read_text():
            continue
        cells = [cell.source for cell in jupytext.read(page).cells if cell.cell_type == "code"]
        code = re.sub(r"(?m)^\s*[%!].*", "", "\n".join(cells))
        nodes, modules = list(ast.walk(ast.parse(code))), {"dwigeom": "dwigeom"}
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dwigeom"):
                found |= {f"{node.module}:{alias.name}" for alias in node.names}
                modules |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
        for node in nodes:
            if isinstance(node, ast.Attribute):
                first, *middle = ast.unparse(node.value).split(".")
                module = ".".join([modules.get(first, ""), *middle])
                if module in sys.modules and hasattr(sys.modules[module], node.attr):
                    found.add(f"{module}:{node.attr}")
    return found


def write(path, table):
    """Write JSON with one line for each entry."""
    lines = (f"{json.dumps(key)}: {json.dumps(table[key])}" for key in sorted(table))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_surface(folder):
    public, names = surface.public_paths(), {}
    for path in {*public, *chapter_paths()}:
        names |= surface.describe(path, pkgutil.resolve_name(path))
    write(folder / "names.json", names)
    (folder / "all.txt").write_text("\n".join(sorted(public)) + "\n")
    write(folder / "flags.json", surface.flags())


def record_files(folder, scratch):
    (folder / "recipe.toml").write_text(RECIPE)
    module = import_module(tasks.train.__module__)
    save = module.State.save

    def save_and_keep_the_middle(state):
        save(state)
        if state.log[-1]["step"] == 4:
            shutil.copy(state.folder / "checkpoint.safetensors", folder)

    with mock.patch.object(module.State, "save", save_and_keep_the_middle):
        run = dwigeom.train(folder / "recipe.toml", scratch / "run")
    shutil.copy(run.folder / "log.csv", folder)
    shutil.copy(run.folder / "weights.safetensors", folder / "voxelmorph.safetensors")
    for name in WEIGHTS:
        shutil.copy(ROOT / f"dwigeom/models/weights/{name}.safetensors", folder)
    networks = {n: models.load(folder / f"{n}.safetensors") for n in (*WEIGHTS, "voxelmorph")}
    np.savez(folder / "answers.npz", **{n: surface.answer(m) for n, m in networks.items()})
    shapes = {}
    for path in (ROOT / "dwigeom/models/weights").iterdir():
        model = models.load(path)
        tensors = {key: list(value.shape) for key, value in model.unwrapped.state_dict().items()}
        shapes[path.stem] = {"options": model.options, "shapes": tensors}
    write(folder / "shipped.json", shapes)

    fixed = datasets.simulate(voxel_size=8)
    dwigeom.register(datasets.deformed_copy(fixed, 1).scan, fixed.scan).save(scratch / "pair")
    shutil.copy(scratch / "pair/metrics.json", folder)


if __name__ == "__main__":
    destination = Path(sys.argv[1])
    destination.mkdir()
    record_surface(destination)
    with tempfile.TemporaryDirectory() as name:
        record_files(destination, Path(name))
