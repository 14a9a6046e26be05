"""Results that a chapter shows without computing them."""

import hashlib
import json
import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from dwigeom.io import InputError
from dwigeom.io.atomic import atomic

FOLDER = Path(__file__).parents[2] / "recorded"
_unsaved: dict[str, dict[str, Any]] = {}


def recorded(name: str) -> dict[str, Any]:
    """Read what a benchmark recorded.

    Args:
        name: the file in `dwigeom/recorded/`, without its ".json".

    Returns:
        Its contents.
    """
    if not (path := FOLDER / f"{name}.json").exists():
        raise InputError(f"{path}: no such file")
    return json.loads(path.read_text("utf-8"))


def needs(package: str, cell: str) -> None:
    """Run a notebook's cell if `package` is installed, and otherwise show its recorded output.

    With `DWIGEOM_RECORD` set, the cells that have run so far replace the recording.
    """
    from IPython import get_ipython
    from IPython.display import HTML, display
    from IPython.utils.capture import capture_output

    package, key = package.strip(), hashlib.sha256(cell.strip().encode()).hexdigest()[:12]
    if find_spec(package):
        with capture_output(stderr=False) as captured:
            get_ipython().ex(cell)
        shown = [[output.data, output.metadata] for output in captured.outputs]
        result = {"text": captured.stdout, "shown": shown}
        if os.environ.get("DWIGEOM_RECORD"):
            _unsaved.setdefault(package, {})[key] = result
            with atomic(FOLDER / f"{package}.json") as scratch:
                scratch.write_text(json.dumps(_unsaved[package], indent=1) + "\n")
    elif not (result := recorded(package).get(key, {})):
        raise InputError(f"this cell has changed, and to run it needs {package}: `make {package}`")
    else:
        display(HTML(f"<small><em>Recorded output: {package} is not installed here.</em></small>"))
    print(result["text"], end="")
    for data, metadata in result["shown"]:
        display(data, metadata=metadata, raw=True)
