"""The measurements behind the book. Run each from the root, as `python -m benchmarks.NAME`.

`speed/` and `experiments/` have one module for each file in dwigeom/recorded, which `--record`
rewrites, and `common/` has what they share. `reproduce`, `gpu_check` and `gpu_kit` are the
`make` targets of those names, and `miniature` writes a stand-in for HCP.
"""
