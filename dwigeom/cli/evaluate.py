"""dwigeom evaluate"""

from argparse import Namespace
from pathlib import Path
from statistics import mean, stdev

from dwigeom import models
from dwigeom.io.atomic import check_outputs
from dwigeom.models.storage import WEIGHTS_FILE
from dwigeom.tasks import evaluate
from dwigeom.training.checkpoints import (
    CHECKPOINT_FILE,
    EVALUATION_FILE,
    LOG_FILE,
    write_table,
)


def _summary(values: list[float]) -> str:
    if len(values) < 2:
        return f"{values[0]:.3f}" if values else "-"
    return f"{mean(values):.3f} ({stdev(values):.3f})"


def run(options: Namespace) -> None:
    output = options.output
    if output is None and options.run not in models.names() and Path(options.run).is_dir():
        output = Path(options.run) / EVALUATION_FILE
    inputs = [
        options.run,
        *(Path(options.run, name) for name in (WEIGHTS_FILE, CHECKPOINT_FILE, LOG_FILE)),
    ]
    check_outputs([output] if output else [], inputs, force=options.force)
    rows = evaluate(
        options.run, data=options.data, device=options.device, progress=not options.quiet
    )
    methods = {row["method"]: [r for r in rows if r["method"] == row["method"]] for row in rows}
    print(f"mean (sd) over {len(rows) // len(methods)} test subjects")
    width = max(map(len, rows[0])) + 2
    print(" " * width + "".join(f"{method:>18}" for method in methods))
    for key in list(rows[0])[2:]:
        columns = ([row[key] for row in own if row[key] is not None] for own in methods.values())
        print(f"{key:<{width}}" + "".join(f"{_summary(values):>18}" for values in columns))
    if output:
        write_table(output, rows)
        print(f"per subject: {output}")
