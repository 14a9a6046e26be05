"""dwigeom train"""

import os
import time
from pathlib import Path
from typing import Any

import dwigeom
from dwigeom.io import InputError
from dwigeom.io.gradients import B0_THRESHOLD
from dwigeom.io.reading import image_files, names_table


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} seconds"


def _size(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def _print_estimate(found: "dwigeom.tasks.Estimate", importing: float) -> None:
    seconds = found.seconds | {"starting": found.seconds["starting"] + importing}
    each = seconds["training"] / found.steps
    print(f"estimate for {found.steps:,} steps of {each:.3g} s on {found.device}")
    print(f"time: {duration(sum(seconds.values()))}")
    for part, value in seconds.items():
        print(f"  {part}: {duration(value)}")
    print("peak memory:", ", ".join(f"{_size(n)} {kind}" for kind, n in found.memory.items()))
    cache, output = map(_size, found.disk.values())
    print(f"disk: {cache} more in the cache, {output} in the run's folder")


def run(
    recipe: str,
    output: Path | None,
    data: Any,
    labels: Path | None,
    reading: dict[str, Any],
    max_steps: int | None,
    epochs: int | None,
    estimate: bool,
    prepare: bool,
    force: bool,
    **options: Any,
) -> None:
    if (estimate and prepare) or not (output or estimate or prepare):
        raise InputError("give the run's folder with -o, or else one of --estimate and --prepare")
    if prepare and labels:
        raise InputError("one labelled scan has no cache to prepare; leave out --prepare")
    start = time.perf_counter()
    if data and labels:
        image_files(labels)
        data = dwigeom.load(data, **reading)
    elif reading["mask"] or names_table(reading):
        raise InputError("a mask or a table belongs to one scan; give it with --data and --labels")
    from dwigeom import tasks
    from dwigeom.datasets.studies import SPLITS
    from dwigeom.models.storage import WEIGHTS_FILE
    from dwigeom.training.checkpoints import PAGE_FILE
    from dwigeom.training.sources import READING

    settings = tasks.load_recipe(recipe)
    if epochs is not None:
        if recipe.endswith(".safetensors"):  # whose run may have been cut short
            settings = settings.changed(training={"max_steps": None})
        settings = settings.changed(training={"epochs": epochs})
    settings = settings.capped(max_steps)
    if not labels:
        defaults = (key for key in READING if reading[key] is False or reading[key] == B0_THRESHOLD)
        settings = settings.changed(data={key: reading[key] for key in {*READING} - {*defaults}})
    if estimate:
        importing = time.perf_counter() - start
        _print_estimate(
            tasks.estimate(settings, data=data, labels=labels, start=options["start"]), importing
        )
    elif prepare:
        print(f"prepared: {_size(tasks.prepare(settings, data=data, **options))} in the cache")
    elif output:
        result = tasks.train(settings, output, data=data, labels=labels, force=force, **options)
        if os.environ.get("RANK", "0") == "0":
            facts = result.model.provenance
            if (last := result.log[-1]["step"]) < (max_steps or 0):
                print(f"the recipe ends at step {last}; --epochs makes it longer")
            counts = (f"{len(facts['subjects'][key])} {key}" for key in SPLITS)
            print(
                f"data: {facts['data']}\nsubjects: {', '.join(counts)}\n"
                f"best validation loss: {facts['validation_loss']:.4g}, at step {facts['step']}\n"
                f"weights: {result.folder / WEIGHTS_FILE}\nreport: {result.folder / PAGE_FILE}"
            )
