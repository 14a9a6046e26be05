"""Made-up scans whose truth is known.

- `people.py`: twenty real people's anatomy, scanned. Each is a `head.py`, into which the fibres
  of `atlas.py` have been carried. `materials.py` gives the signal, and `scanner.py` draws every
  setting at random, for training
- `drawn.py`: a brain of ellipsoids and tubes (`drawn_anatomy.py`), scanned with any protocol
- `copies.py`: any subject under a random warp
- `acquisition.py`: the grids, checks and random draws that all of them share
- `cohorts.py`: sets of these, split for training

Stored runs resume on these scans, so a seed must keep its scan: do not reorder random draws.
"""
