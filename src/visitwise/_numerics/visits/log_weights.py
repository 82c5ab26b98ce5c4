"""Truncate and normalise estimated weights, and follow what each step adds to their uncertainty."""

from dataclasses import dataclass

import numpy as np

from visitwise._numerics.arrays import FloatArray, IntArray, sum_by_group


@dataclass(frozen=True)
class LogWeights:
    """Log weights that depend on estimates θ̂.

    Attributes
    ----------
    values : ndarray of shape (n_visits,)
    gradient : ndarray of shape (n_visits, n_params)
        Their derivatives in θ.
    influence : ndarray of shape (n_subjects, n_params)
        Each subject's influence on θ̂.
    subject : ndarray of shape (n_visits,)
    """

    values: FloatArray
    gradient: FloatArray
    influence: FloatArray
    subject: IntArray

    def truncate(self, quantile: float) -> tuple["LogWeights", float]:
        """Cap the weights at a quantile, which becomes one more parameter. Also give the log of the cap."""
        cap = log_quantile(self.values, quantile)
        # The visits next to the cap show how it moves with θ, and how far for each visit that crosses it.
        n_visits = len(self.values)
        rank, reach = round(quantile * (n_visits - 1)), int(np.sqrt(n_visits))
        ranked = np.sort(self.values)
        low, high = max(rank - reach, 0), min(rank + reach, n_visits - 1)
        near = (self.values >= ranked[low]) & (self.values <= ranked[high])
        spacing = (ranked[high] - ranked[low]) / max(high - low, 1)
        if (tied := self.values == ranked[rank]).sum() > reach:  # the cap stays with a common weight
            near = tied
            spacing = 0.0
        capped = (self.values > cap).astype(float)
        gradient = np.where(capped[:, None] > 0, self.gradient[near].mean(axis=0), self.gradient)
        moved = self._extend(
            np.minimum(self.values, cap), gradient, capped, spacing * (capped - capped.mean())
        )
        return moved, cap

    def normalize(self) -> tuple["LogWeights", float]:
        """Divide the weights by their mean, which becomes one more parameter. Also give its log."""
        shift = log_mean(self.values)
        share = np.exp(self.values - shift) / len(self.values)
        moved = self._extend(self.values - shift, self.gradient, -np.ones(len(share)), share - share.mean())
        moved.gradient[:, :-1] -= share @ self.gradient
        return moved, shift

    def _extend(
        self, values: FloatArray, gradient: FloatArray, slope: FloatArray, by_visit: FloatArray
    ) -> "LogWeights":
        influence = np.column_stack(
            [self.influence, sum_by_group(by_visit, self.subject, len(self.influence))]
        )
        return LogWeights(values, np.column_stack([gradient, slope]), influence, self.subject)


def log_quantile(log_weights: FloatArray, quantile: float) -> float:
    """Give the log of the weights' quantile."""
    top = log_weights.max()
    return float(top + np.log(np.quantile(np.exp(log_weights - top), quantile)))


def log_mean(log_weights: FloatArray) -> float:
    """Give the log of the weights' mean."""
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).mean()))


def effective_sample_size(weights: FloatArray) -> float:
    """Give Kish's (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / (weights @ weights))
