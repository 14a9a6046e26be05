"""The training engine: `recipe.py` → `examples.py` or `windows.py` → `loop.py` → `checkpoints.py`.

`tasks/training.py` runs them in that order. `prepared.py` caches the scans of a registration run.
"""
