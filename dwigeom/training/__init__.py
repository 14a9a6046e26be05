"""The training engine: `recipe.py` → examples → `loop.py` → `checkpoints.py`.

The examples are pairs (`examples.py`, cached by `prepared.py`), windows of labelled scans
(`windows.py`), or windows simulated afresh (`fresh.py`). `tasks/training.py` runs it all.
"""
