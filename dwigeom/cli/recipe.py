"""dwigeom recipe"""

import sys
from argparse import Namespace

from dwigeom.training.profiles import recipe_text, shipped_recipes


def run(options: Namespace) -> None:
    if options.recipe is None:
        print("\n".join(sorted(shipped_recipes())))
    else:
        # TOML is UTF-8, whichever encoding the terminal has.
        sys.stdout.buffer.write(recipe_text(options.recipe).encode())
