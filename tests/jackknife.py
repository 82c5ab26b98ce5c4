"""The test that every standard error must pass."""

import numpy as np
from sklearn.base import clone


def jackknife_se(estimator, X, y=None, statistic=lambda fitted: fitted.coef_):
    """Leave out one subject at a time and refit every stage."""
    ids = X["id"].to_numpy()
    estimates = []
    for subject in np.unique(ids):
        keep = ids != subject
        estimates.append(statistic(clone(estimator).fit(X[keep], None if y is None else y[keep])))
    return np.sqrt((len(estimates) - 1) * np.var(estimates, axis=0))
