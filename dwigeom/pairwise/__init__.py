"""Registration of one pair by optimisation.

Read `schedule.py` first. It extracts `features.py`, runs the stages of `linear.py` and `flow.py`
with the optimiser of `lbfgs.py`, and leaves `checks.py` to judge the result. `contrasts.py`
gives the features when one side is a 3-D image, and `anatomy.py` adds what is known of human
brains. `averaging.py` has the means that make a template.
"""
