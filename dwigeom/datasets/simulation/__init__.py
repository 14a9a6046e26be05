"""Made-up scans whose truth is known.

- `drawn.py`: a brain of ellipsoids (`drawn_anatomy.py`) and tubes (`drawn_tracts.py`), which
  `varied.py` scans with many protocols
- `copies.py`: any subject under a random warp
- `cohorts.py`: sets of these, split for training
"""
