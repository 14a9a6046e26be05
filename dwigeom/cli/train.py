"""dwigeom train"""

import os
from argparse import Namespace

from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, load
from dwigeom.io.images import open_image


def run(options: Namespace) -> None:
    data = options.data
    if data and options.labels:
        open_image(options.labels)
        data = load(data, **scan_options(options))
    elif options.mask or options.bvals or options.bvecs or options.grad:
        raise InputError("a mask or a table belongs to one scan; give it with --data and --labels")
    from dwigeom.models.storage import WEIGHTS_FILE
    from dwigeom.tasks import load_recipe, train

    recipe = load_recipe(options.recipe).capped(options.max_steps)
    result = train(
        recipe,
        options.output,
        data=data,
        labels=options.labels,
        force=options.force,
        progress=not options.quiet,
    )
    if os.environ.get("RANK", "0") == "0":
        facts = result.model.provenance
        print(f"data: {facts['data']}")
        print(f"best validation loss: {facts['validation_loss']:.4g}, at step {facts['step']}")
        print(f"weights: {result.folder / WEIGHTS_FILE}")
