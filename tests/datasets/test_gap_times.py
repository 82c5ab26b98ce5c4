import numpy as np
import pytest
from numpy.testing import assert_allclose

from visitwise.datasets import load_cgd, make_gap_times


@pytest.mark.parametrize(("followup", "events"), [(225, 7.4), (125, 3.9)])
def test_subjects_have_as_many_events_as_the_thesis_says(followup, events):
    X, y = make_gap_times(20_000, followup=followup, followup_sd=50, random_state=0)
    assert y["event"].sum() / 20_000 == pytest.approx(events, abs=0.06)
    ends = np.bincount(X["id"], y["time"])
    assert_allclose([ends.mean(), ends.std()], [followup, 50], atol=1.5)
    assert_allclose(X["previous_gap"], np.where(X["gap_number"] > 1, np.roll(y["time"], 1), 0))


def test_a_seed_fixes_the_sample():
    (X, y), (again, y_again) = (make_gap_times(5, followup_sd=50, random_state=3) for _ in range(2))
    assert X.equals(again) and (y == y_again).all()


def test_cgd_has_the_trials_infections_and_describes_every_column():
    cgd = load_cgd()
    assert np.bincount(cgd.data["treated"], cgd.target["event"]).tolist() == [56, 20]
    assert cgd.target[:3].tolist() == [(True, 219), (True, 154), (False, 41)]
    assert all(f"\n{name} " in cgd.DESCR for name in cgd.data.columns)
