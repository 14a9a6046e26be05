"""dwigeom recipe"""

import sys

from dwigeom.training.profiles import recipe_text, shipped_recipes


def run(recipe: str | None) -> None:
    if recipe is None:
        print(*sorted(shipped_recipes()), sep="\n")
    else:
        # TOML is UTF-8, whichever encoding the terminal has.
        sys.stdout.buffer.write(recipe_text(recipe).encode())
