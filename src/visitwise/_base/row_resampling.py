"""Notice the scikit-learn tools that resample rows, where the unit is the subject.

Nothing in the rows that they pass on shows it, so the call stack is searched.
"""

import sys
from types import FrameType

from visitwise._tables import messages


def warn_if_rows_are_resampled() -> None:
    """Warn inside successive halving on samples, and inside a permutation test."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_name
        if module == "sklearn.model_selection._search_successive_halving" and function == "_run_search":
            if getattr(frame.f_locals.get("self"), "resource", None) == "n_samples":
                messages.warn(
                    "Successive halving resamples rows, so its early rounds see a few scattered visits of each "
                    "subject, and can drop the best model. Use GridSearchCV or RandomizedSearchCV, or make a "
                    "parameter the resource."
                )
        elif module == "sklearn.model_selection._validation" and function == "_permutation_test_score":
            messages.warn(
                "permutation_test_score permutes y between rows, or with groups= within subjects, so its p-value "
                "means nothing for repeated visits. Compare with Kaplan-Meier by compare_landmark_risks, or test "
                "coefficients by wald_test."
            )
        frame = frame.f_back
