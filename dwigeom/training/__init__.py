"""The training engine. It knows a model, its data and its loss only through `task.Task`.

`recipe.py` says what to train, `sources.py` opens its cohort, and a task turns that into
`examples/`. `loop.py` takes the steps, and `checkpoints.py` keeps the run's folder.
"""
