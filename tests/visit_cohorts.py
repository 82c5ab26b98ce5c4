"""Cohorts with informative visits, and slow, literal versions of the equations for them."""

import numpy as np
import pandas as pd
from scipy import optimize

BOUNDS = {"start_of_followup": "start", "end_of_followup": "end"}


def tied_cohort(seed=0, n_subjects=24):
    """Whole-number times, updates of x and z, late entry, baseline visits and subjects who never came."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(n_subjects):
        start, end, arm = rng.choice([0, 0, 0, 2]), rng.integers(5, 11), subject % 2
        x, z = rng.normal(size=2)
        for time in range(start, end + 1):
            visit = subject > 1 and rng.random() < 0.25 + 0.2 * (z > 0) + 0.1 * arm
            update = not visit and rng.random() < 0.4
            if update or (visit and rng.random() < 0.1):
                x, z = rng.normal(size=2)
            if visit or update or (time == start + 1 and subject < 2):
                y = rng.gamma(8, np.exp(0.3 * arm + 0.2 * x + 0.2 * z + 0.05 * time) / 8) if visit else np.nan
                rows.append((subject, float(time), arm, x, z, start, end, y))
    table = pd.DataFrame(rows, columns=["id", "time", "arm", "x", "z", "start", "end", "y"])
    return table.drop(columns="y"), table["y"].to_numpy()


def lagged_cohort(n_subjects, seed=0, baseline=False):
    """Two correlated outcomes with subject effects; the last value of the first drives the visits.

    E[a] = 1 + 0.5 arm and E[b] = −arm; var(a) = 1, cov(a, b) = 0.4 and var(b) = 2. Follow-up ends at 6.
    """
    rng = np.random.default_rng(seed)
    arm, n_most = np.arange(n_subjects) % 2, 60
    root = np.linalg.cholesky([[1, 0.4], [0.4, 2]])
    noise = np.sqrt(0.6) * rng.normal(size=(n_subjects, 1, 2)) + np.sqrt(0.4) * rng.normal(
        size=(n_subjects, n_most, 2)
    )
    y = np.c_[1 + 0.5 * arm, -arm][:, None] + noise @ root.T
    last = np.c_[np.zeros(n_subjects), y[:, :-1, 0]]
    gaps = rng.exponential(size=last.shape) / (0.7 * np.exp(0.4 * last - 0.3 * arm[:, None]))
    gaps[:, 0] *= not baseline
    time = np.cumsum(gaps, axis=1)
    assert (time[:, -1] > 6).all()
    never = time[:, 0] > 6
    time[never, 0], y[never, 0] = 0, np.nan
    subject, visit = np.nonzero((time <= 6) & ~(never[:, None] & (np.arange(n_most) > 0)))
    X = pd.DataFrame({"id": subject, "time": time[subject, visit], "arm": arm[subject]})
    X[["a", "b"]] = y[subject, visit]
    return X, X[["a", "b"]]


class Dense:
    """Every variable of `tied_cohort` for every subject at every time, found by scanning the rows."""

    def __init__(self, X, y):
        table = X.assign(y=y)
        self.times = np.unique(table["time"][table["y"].notna()])
        cells = [self._cell(rows, time) for _, rows in table.groupby("id") for time in self.times]
        for name in cells[0]:
            setattr(self, name, np.array([cell[name] for cell in cells]).reshape(-1, len(self.times)))
        self.event = self.visit & self.at_risk
        self.baseline = self.visit & ~self.at_risk
        self.nearest = np.where(np.isnan(self.nearest), self.y[self.visit].mean(), self.nearest)
        self.ones = np.ones(len(self.y))

    @staticmethod
    def _cell(rows, time):
        rows = rows.to_dict("records")
        now = ([row for row in rows if row["time"] <= time] or rows[:1])[-1]
        visits = [row for row in rows if not np.isnan(row["y"])]
        before = [row for row in visits if row["time"] < time]
        visit = now["time"] == time and not np.isnan(now["y"])
        return {
            **{name: now[name] for name in ("arm", "x", "z")},
            "time": time,
            "visit": visit,
            "y": now["y"] if visit else 0.0,
            "at_risk": now["start"] < time <= now["end"],
            "last_y": before[-1]["y"] if before else 0.0,
            "last_time": before[-1]["time"] if before else 0.0,
            "n_visits": len(before),
            "nearest": min(visits, key=lambda row: abs(row["time"] - time))["y"] if visits else np.nan,
        }

    def rates(self, terms, subject_weights):
        """Solve Σ ∫ (Z − Z̄) dN = 0, with Breslow's ties."""

        def score(coef):
            centered = terms - average(terms, self.at_risk * subject_weights[:, None] * np.exp(terms @ coef))
            return np.einsum("i,it,itp->p", subject_weights, self.event, centered)

        return root(score, np.zeros(terms.shape[2])) if terms.shape[2] else np.zeros(0)

    def weights(self, visit_terms, outcome_terms, subject_weights):
        """Give the stabilised weights with a mean of one, and the stabilising rate h."""
        rate = np.exp(outcome_terms @ self.rates(outcome_terms, subject_weights))
        if visit_terms is None:
            return np.ones_like(rate), rate
        ratio = rate / np.exp(visit_terms @ self.rates(visit_terms, subject_weights))
        mean = np.average(ratio, weights=self.event * subject_weights[:, None])
        return np.where(self.event, ratio / mean, 1.0), rate


def stack(*terms):
    return np.stack(terms, axis=2).astype(float)


def average(values, weights):
    """The weighted mean over subjects at each time; zero where nobody has weight."""
    total = weights.sum(axis=0)
    return (np.einsum("it,it...->t...", weights, values).T / np.where(total == 0, 1, total)).T


def root(function, start):
    found = optimize.root(function, start, tol=1e-13)
    assert np.abs(found.fun).max() < 1e-9
    return found.x


def literal_covariance(estimate, n_subjects):
    """The sandwich by its definition: from the estimate's derivative in each subject's weight."""
    moves = [(estimate(1 + step) - estimate(1 - step)) / 2e-4 for step in 1e-4 * np.eye(n_subjects)]
    return np.transpose(moves) @ moves
