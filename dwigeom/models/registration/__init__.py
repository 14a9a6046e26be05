"""Networks that register two scans. `base.py` says what each must do.

- `steerable.py`: Cortés, Qu and Vemuri, on the raw signal
- `manifold.py`: Bouza, Yang and Vemuri, on fODFs
- `voxelmorph.py`: the baseline, on FA. It is the shortest, so read it first

`refinement.py` is our own addition, which wraps any of them.
"""
