"""Registration of one pair by optimisation, with no trained weights.

Read `schedule.py` first. It extracts `features.py`, runs the stages of `linear.py` and `flow.py`
with the optimiser of `lbfgs.py`, and leaves `doubts.py` to judge the result. `upright.py` uses
the linear stages to stand a head as a template stands.
"""
