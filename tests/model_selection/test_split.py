import numpy as np
import pytest

from visitwise.datasets import load_pbc
from visitwise.model_selection import SubjectKFold

X, y = load_pbc(return_X_y=True, competing=True)


def held_out(splitter, X, y):
    return [set(X["id"].iloc[test]) for _, test in splitter.split(X, y)]


@pytest.mark.parametrize("splitter", [SubjectKFold(), SubjectKFold(shuffle=True, random_state=0)])
def test_folds_partition_the_subjects_balance_each_cause_and_ignore_row_order(splitter):
    folds, order = held_out(splitter, X, y), np.random.default_rng(0).permutation(len(X))
    assert sum(map(len, folds)) == len(set.union(*folds)) == 312
    for code in (0, 1, 2):
        assert np.ptp([len(fold & set(X["id"][y["event"] == code])) for fold in folds]) <= 1
    assert held_out(splitter, X.iloc[order], y[order]) == folds


def test_seeds_change_the_folds():
    first, second = (held_out(SubjectKFold(shuffle=True, random_state=seed), X, y) for seed in (0, 1))
    assert first != second


def test_too_few_subjects_are_named():
    with pytest.raises(ValueError, match=r"2 subjects \(ids 1, 2\), too few"):
        next(SubjectKFold(3).split(X[X["id"] < 3]))
