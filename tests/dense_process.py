"""The marker processes written out as one joint normal, from the rows of `summary`. Slow and literal."""

import numpy as np
import pandas as pd
from scipy import stats


class DenseProcess:
    """For models whose mean is `time + a1`."""

    def __init__(self, model, values=None):
        self.values = pd.Series(model.coef_ if values is None else values, index=model.terms_)
        self.markers = model.markers_
        self.log_clock = getattr(model.process, "clock", None) == "log"

    def matrix(self, kind, names):
        def entry(i, j):
            if i == j:
                return self.values.get(f"{kind}_var({names[i]})", 0.0)
            return self.values.get(f"{kind}_cov({names[min(i, j)]}, {names[max(i, j)]})", 0.0)

        return np.array([[entry(i, j) for j in range(len(names))] for i in range(len(names))])

    def law(self, times, a1):
        """Mean and covariance of the true markers at increasing times, all but the last of which are visits."""
        names, d = self.markers, len(self.markers)
        coef = np.array(
            [[self.values[f"{m}: {term}"] for term in ("Intercept", "time", "a1")] for m in names]
        )
        mean = np.concatenate([coef @ [1, t, a] for t, a in zip(times, a1, strict=True)])
        gaps = np.diff(times)
        clock = np.r_[0, np.cumsum(np.log1p(gaps) if self.log_clock else gaps)]
        diffusion, initial = self.matrix("diffusion", names), self.matrix("initial", names)
        effects = self.matrix("random", names + [f"{m} slope" for m in names])
        rates = np.array([self.values.get(f"rate({m})", 0.0) for m in names])

        def block(i, j):
            if i < j:
                return block(j, i).T
            load_i, load_j = (np.hstack([np.eye(d), times[k] * np.eye(d)]) for k in (i, j))
            moving = initial + diffusion * clock[j]
            if rates.any():
                moving = (
                    np.exp(-rates * (times[i] - times[j]))[:, None] * diffusion / np.add.outer(rates, rates)
                )
            return moving + load_i @ effects @ load_j.T

        return mean, np.block([[block(i, j) for j in range(len(times))] for i in range(len(times))])

    def observed(self, rows):
        rows = rows[rows[self.markers].notna().any(axis=1)]
        values = rows[self.markers].to_numpy().ravel()
        noise = np.tile([self.values.get(f"noise_var({m})", 0.0) for m in self.markers], len(rows))
        seen = np.flatnonzero(~np.isnan(values))
        return rows, seen, values[seen], np.diag(noise[seen])

    def log_likelihood(self, rows):
        rows, seen, values, noise = self.observed(rows)
        if len(seen) == 0:
            return 0.0
        mean, covariance = self.law(rows["time"].to_numpy(), rows["a1"])
        return stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)] + noise).logpdf(values)

    def forecast(self, rows, time, a1):
        rows, seen, values, noise = self.observed(rows)
        mean, covariance = self.law(np.r_[rows["time"], time], np.r_[rows["a1"], a1])
        wanted = np.arange(len(mean))[-len(self.markers) :]
        cross = covariance[np.ix_(wanted, seen)]
        gain = cross @ np.linalg.inv(covariance[np.ix_(seen, seen)] + noise)
        return mean[wanted] + gain @ (values - mean[seen]), covariance[
            np.ix_(wanted, wanted)
        ] - gain @ cross.T
