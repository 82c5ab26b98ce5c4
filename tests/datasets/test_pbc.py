import numpy as np
import pandas as pd

from visitwise.datasets import load_pbc


def test_pbc_has_the_rows_and_outcomes_of_r_survival():
    X, y = load_pbc(return_X_y=True, competing=True)
    first = ~X["id"].duplicated().to_numpy()
    assert len(X) == 1945
    assert np.bincount(y["event"][first]).tolist() == [143, 29, 140]
    assert X.loc[1, ["id", "time", "log_bili", "albumin"]].tolist() == [1, 192 / 365.25, np.log(21.3), 2.94]
    assert y[1].tolist() == (2, 400 / 365.25)


def test_the_default_event_is_death_or_transplant():
    either, causes = load_pbc().target, load_pbc(competing=True).target
    assert either["event"].dtype == bool
    np.testing.assert_array_equal(either["event"], causes["event"] > 0)


def test_every_column_is_described_and_none_is_the_outcome():
    pbc = load_pbc()
    described = [line.split()[0] for line in pbc.DESCR.split("\n\n")[1].splitlines()]
    assert described == list(pbc.data.columns)
    assert not {"futime", "status", "event"} & set(described)


def test_pbc_equals_the_table_behind_the_reference_values(external_data):
    expected = pd.read_csv(external_data / "pbc_visits.csv")
    X, y = load_pbc(return_X_y=True)
    found = X.assign(event=y["event"].astype(int), event_time=y["time"])
    columns = expected.columns.drop("fold")
    np.testing.assert_allclose(found[columns], expected[columns], rtol=1e-14)
