"""What follows from acting on the subjects whose risk is at least a threshold."""

from collections.abc import Iterator

import numpy as np

from visitwise._numerics.arrays import BoolArray, FloatArray
from visitwise._numerics.evaluation.censoring import Window
from visitwise._numerics.evaluation.proportions import Bounded, difference, proportion

MEASURES = ("flagged", "sensitivity", "specificity", "ppv", "npv", "net_benefit", "net_benefit_all")


def threshold_measures(
    window: Window, risk: FloatArray, cause: int, thresholds: FloatArray, quantile: float
) -> Iterator[dict[str, Bounded]]:
    """Give the `MEASURES` at each threshold. `quantile` is the intervals' half-width in standard errors."""
    weights, case = window.weights(), window.cases(cause)

    def share(marked: BoolArray, among: BoolArray | bool = True) -> Bounded:
        if not window.followed:
            return Bounded.undefined()
        return proportion(marked, weights * among, quantile, window.influence)

    cases, controls = share(case), share(~case)
    for threshold in thresholds:
        flagged = np.greater_equal(risk, threshold)
        # Whoever acts from a risk of p on holds a needless action to cost p / (1 − p) of a needed one's gain.
        odds = threshold / (1 - threshold)
        yield {
            # Censoring hides nobody's risk, so this share alone needs no censoring weights.
            "flagged": proportion(flagged, window.sample_weight, quantile),
            "sensitivity": share(flagged, among=case),
            "specificity": share(~flagged, among=~case),
            "ppv": share(case, among=flagged),
            "npv": share(~case, among=~flagged),
            "net_benefit": difference(share(flagged & case), share(flagged & ~case), odds),
            "net_benefit_all": difference(cases, controls, odds),
        }
