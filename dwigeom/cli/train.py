"""dwigeom train"""

import os
import time
from argparse import Namespace
from typing import TYPE_CHECKING

from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, load
from dwigeom.io.images import open_image

if TYPE_CHECKING:
    from dwigeom.tasks import Estimate


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} seconds"


def _size(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def _print_estimate(found: "Estimate", importing: float) -> None:
    seconds = found.seconds | {"starting": found.seconds["starting"] + importing}
    each = seconds["training"] / found.steps
    print(f"estimate for {found.steps:,} steps of {each:.3g} s on {found.device}")
    print(f"time: {duration(sum(seconds.values()))}")
    for part, value in seconds.items():
        print(f"  {part}: {duration(value)}")
    print("peak memory:", ", ".join(f"{_size(n)} {kind}" for kind, n in found.memory.items()))
    cache, output = map(_size, found.disk.values())
    print(f"disk: {cache} more in the cache, {output} in the run's folder")


def run(options: Namespace) -> None:
    if not (options.output or options.estimate or options.prepare):
        raise InputError("give the run's folder with -o, or else --estimate or --prepare")
    data, start = options.data, time.perf_counter()
    if data and options.labels:
        open_image(options.labels)
        data = load(data, **scan_options(options))
    elif options.mask or options.bvals or options.bvecs or options.grad:
        raise InputError("a mask or a table belongs to one scan; give it with --data and --labels")
    from dwigeom.models.storage import WEIGHTS_FILE
    from dwigeom.tasks import estimate, load_recipe, prepare, train

    recipe = load_recipe(options.recipe).capped(options.max_steps)
    if options.estimate:
        importing = time.perf_counter() - start
        return _print_estimate(estimate(recipe, data=data, labels=options.labels), importing)
    if options.prepare:
        if options.labels:
            raise InputError("one labelled scan has no cache to prepare; leave out --prepare")
        size = prepare(recipe, data=data, jobs=options.jobs, progress=not options.quiet)
        return print(f"prepared: {_size(size)} in the cache")
    result = train(
        recipe,
        options.output,
        data=data,
        labels=options.labels,
        force=options.force,
        jobs=options.jobs,
        progress=not options.quiet,
    )
    if os.environ.get("RANK", "0") == "0":
        facts = result.model.provenance
        print(f"data: {facts['data']}")
        print(f"best validation loss: {facts['validation_loss']:.4g}, at step {facts['step']}")
        print(f"weights: {result.folder / WEIGHTS_FILE}")
