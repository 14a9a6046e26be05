"""FreeSurfer's labels as the four tissues of Liu's thesis."""

import numpy as np

_CSF = (4, 5, 14, 15, 24, 43, 44, 72)
_SUBCORTICAL = (*range(10, 14), 17, 18, 26, 28, *range(49, 55), 58, 60)
# One side's parcels in the atlases of Desikan, of Destrieux in 2005, of lobes, and of Destrieux.
_PARCELS = np.r_[0:36, 100:182, 200:213, 10100:10176]
_CORTEX = np.r_[3, 42, 1000 + _PARCELS, 2000 + _PARCELS]  # aseg does not divide it
_WHITE = np.r_[2, 41, 251:256, 3000 + _PARCELS, 4000 + _PARCELS, 5001, 5002]


def tissue_from_freesurfer(labels: np.ndarray) -> np.ndarray:
    """Map `wmparc`, `aseg` or any `aparc` to 1 CSF, 2 subcortical, 3 white and 4 grey matter.

    The rest, such as the cerebellum or an unknown number, is 0 and is not scored.

    >>> tissue_from_freesurfer(np.array([4, 10, 3005, 12175, 16, 8103])).tolist()
    [1, 2, 3, 4, 0, 0]
    """
    tissues = [np.isin(labels, own) for own in (_CSF, _SUBCORTICAL, _WHITE, _CORTEX)]
    return np.select(tissues, np.arange(1, 5, dtype=np.uint8), np.uint8(0))
