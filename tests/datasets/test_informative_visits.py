import numpy as np
import pandas as pd
import pytest

from visitwise.datasets import load_phenobarb, make_informative_counts, make_informative_visits


def test_dose_rows_leave_the_phenobarb_visits_as_they_are():
    visits, (X, y) = load_phenobarb(), load_phenobarb(return_X_y=True, doses=True)
    assert (len(X), y.isna().sum()) == (744, 589)
    pd.testing.assert_frame_equal(X[y.notna()].reset_index(drop=True), visits.data)
    assert visits.data["total_dose"][:2].tolist() == [25, 25 + 9 * 3.5]
    assert "Grasela" in visits.DESCR


@pytest.mark.parametrize("make", [make_informative_visits, make_informative_counts])
def test_simulated_visits_lie_within_follow_up_and_number_about_the_duration(make):
    X, y = make(300, followup=8, updates_per_unit=3, random_state=0)
    assert (X["time"] <= X["end"]).all()
    assert (X.groupby("id")["time"].diff().dropna() > 0).all()
    assert 7 <= X["id"][~np.isnan(y)].value_counts().median() <= 9
    pd.testing.assert_frame_equal(X, make(300, followup=8, updates_per_unit=3, random_state=0)[0])
