"""
A cohort sampled by referral
============================

Half of a cohort was recruited by referral. Recover the population's trend in symptom
counts.
"""

import sys

import matplotlib.pyplot as plt
import pandas as pd

from visitwise import (
    SamplingWeightedGEE,
    SequentialOffsetRegressor,
    sampling_ratio_from_counts,
    sampling_ratio_sensitivity,
)
from visitwise.datasets import make_sampled_subjects
from visitwise.plots import SamplingRatioDisplay

truth = pd.Series({"Intercept": -1.4, "x": 0.4, "time": -0.1, "x:time": 0.1})
X, y = make_sampled_subjects(2000, coef=truth, strata=["z", "x"], random_state=0)

# Recruitment was matched on x, so each level has its own ratio. The prevalences come
# from outside the sample.
subjects = X.groupby("id").first()
counts = pd.crosstab(subjects["x"], subjects["z"])
prevalence = pd.Series({0: 0.24, 1: 0.32})
ratios = sampling_ratio_from_counts(counts[1], counts[0], prevalence=prevalence)
X["ratio"] = X["x"].map(ratios)
print(f"Sampling ratios by x: {ratios.round(2).to_dict()}\n")

options = {"family": "poisson", "correlation": "exchangeable"}
offset = SequentialOffsetRegressor(
    "x * time",
    auxiliary_col="z",
    sampling_ratio="ratio",
    auxiliary_formula="x + time + np.maximum(time - 2, 0)",
    **options,
)
models = {
    "uncorrected": SamplingWeightedGEE("x * time", **options),
    "weighted": SamplingWeightedGEE(
        "x * time",
        sampling_probability="probability",
        **options,
    ),
    "offset": offset,
}
fits = {name: own.fit(X, y).summary()[["coef", "se"]] for name, own in models.items()}
results = pd.concat(fits, axis=1)
results["truth", "coef"] = truth
print(results.round(3))
print("\nThe auxiliary model:")
print(offset.auxiliary_summary().round(3))

table = sampling_ratio_sensitivity(offset, X, y)
print("\nThe estimates if the true ratios are these multiples of the stated ones:")
print(table["coef"].unstack(sort=False).round(3))

_, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
display = SamplingRatioDisplay(table).plot(axes)
for panel, value in zip(display.ax_, truth, strict=True):
    line = panel.axhline(value, color="black", linestyle="--", label="Truth")
display.figure_.legend(handles=[line], loc="outside lower center", frameon=False)
path = sys.argv[1] if len(sys.argv) > 1 else "sampling_design.png"
display.figure_.savefig(path, dpi=120)
print(f"\nSaved {path}")
