"""Made-up scans whose truth is known.

- `people.py`: twenty real people's anatomy, scanned. Each is a `head.py`, into which `matching.py`
  has carried the fibres of `atlas.py`. `materials.py` gives the signal, and `scanner.py` draws
  every setting at random, for training
- `drawn.py`: a brain of ellipsoids (`drawn_anatomy.py`) and tubes (`drawn_tracts.py`), which
  `varied.py` scans with many protocols
- `copies.py`: any subject under a random warp
- `cohorts.py`: sets of these, split for training
"""
