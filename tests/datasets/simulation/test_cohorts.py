import numpy as np
import pytest

from dwigeom.datasets.simulation import cohorts


def test_more_training_copies_leave_the_held_out_ones_alone(brain, monkeypatch):
    monkeypatch.setattr(cohorts, "sample", lambda: brain)
    small, large = (cohorts.deformed_cohort(cohorts.Sample(), (n, 2, 3), 0) for n in (2, 9))
    other = cohorts.deformed_cohort(cohorts.Sample(), (2, 2, 3), 1)
    assert (small.test, small.validation) == (large.test, large.validation)
    assert len({large.reference, *large.train, *large.validation, *large.test}) == 15
    a, b, c = (cohort[small.test[0]] for cohort in (small, large, other))
    assert np.array_equal(a.scan.data, b.scan.data) and not np.allclose(a.scan.data, c.scan.data)
    assert small[small.reference] is brain and a.truth is not None
    assert list(a.bundles) == list(a.orientations) == list(brain.bundles)
    assert small.source == "deformed copies of one simulated brain"
    with pytest.raises(KeyError):
        small[large.train[-1]]
