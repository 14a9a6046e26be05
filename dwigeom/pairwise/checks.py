"""Signs that a registration has failed."""

from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import Image, Scan
from dwigeom.io.coherence import NO_FIBRES, lacks_fibres
from dwigeom.pairwise.features import brain_points, brain_volume
from dwigeom.pairwise.schedule import Alignment

# The best loss is above −1 against noise, below −1.85 for two people, and −5.6 for one scan twice.
_UNRELATED, _ALIKE = -1.2, -2.5
_FIBRES_DISAGREE = -1.5  # two scans reach no lower if one has a wrong table
_COARSEST = 9.0  # mm: on larger voxels, as in a rehearsal, even a right match leaves a high loss


def lack_of_brain(given: Scan | Image) -> list[str]:
    """Return a doubt about a scan of noise or of a phantom, which would match another such."""
    return [NO_FIBRES] * (isinstance(given, Scan) and lacks_fibres(given))


def doubts(moving: Scan | Image, fixed: Scan | Image, alignment: Alignment) -> list[str]:
    """Return a sentence for each sign of failure, for two scans that have masks."""
    found, matrix = [], alignment.matrix
    points, scale = matrix.new_tensor(brain_points(fixed, 100_000)), abs(float(matrix.det()))
    landed = sample(
        matrix.new_tensor(moving.brain), Grid.of(moving), transform_points(matrix, points)
    )
    share = float(landed.mean())  # of the fixed brain
    less, more = sorted([share, share * brain_volume(fixed) * scale / brain_volume(moving)])
    if not (more > 0.7 and less > 0.1):  # a slab is a small share of a whole brain
        found.append(f"little overlap: the aligned brains share {less:.0%} of the larger one")
    if not 0.4 < scale < 2.5:
        found.append(f"the brain's volume was changed by a factor of {1 / max(scale, 1e-9):.2g}")
    if alignment.flows:
        flow = alignment.flows[0]
        volume = sample(flow.determinant(), flow.grid, points, nearest=True, outside="border")
        if (folded := 1 - (volume > 0).double().mean()) > 1e-4:
            found.append(f"the warp folds in {folded:.2%} of the brain")
    if max(moving.voxel_size.min(), fixed.voxel_size.min()) > _COARSEST:
        return found
    stages = list(alignment.losses.values())
    if has_image := isinstance(moving, Image) or isinstance(fixed, Image):
        stages = stages[1:] or stages  # the search's few points can explain even noise
    best = min(losses[-1] for losses in stages)
    if not best < _ALIKE and not any(losses[-1] < losses[0] - 0.01 for losses in stages):
        found.append("the loss did not fall")
    elif not best < _UNRELATED:
        found.append("the loss stayed high, so the aligned scans are hardly alike")
    elif not (has_image or best < _FIBRES_DISAGREE):
        found.append("the fibres still disagree, so a gradient table may be wrong")
    return found
