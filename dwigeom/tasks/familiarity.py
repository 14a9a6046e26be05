"""Whether a scan is like those that a network was trained on."""

from collections.abc import Iterator
from math import inf

from dwigeom.models import Network

Ranges = dict[str, list[float]]  # some values of each fact, or their least and their greatest


def widen(ranges: Ranges, facts: Ranges) -> None:
    """Let the `ranges` of the training scans take in one more."""
    for fact, values in facts.items():
        both = [*values, *ranges.get(fact, ())]
        ranges[fact] = [min(both), max(both)]


def unfamiliar(model: Network, facts: Ranges, leeway: float) -> Iterator[str]:
    """Yield each of a scan's `facts` that lies beyond the training scans' by over this factor."""
    for fact, values in facts.items():
        low, high = model.provenance.get("ranges", {}).get(fact, (0, inf))
        # Neither finer voxels nor more directions do any harm.
        least, most = low * ("voxel" not in fact), inf if "directions" in fact else high
        if odd := [value for value in values if not least / leeway <= value <= most * leeway]:
            yield (
                f"its {fact} is {odd[0]:.4g}, but {model.name} was trained on "
                f"{low:.4g} to {high:.4g}" + ", from human brains" * ("extent" in fact)
            )
