"""
Pairwise likelihood
===================

People report their outcome more readily at some values than at others: pairwise
likelihood and GEE.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.callback import ProgressBar
from sklearn.model_selection import GridSearchCV

from visitwise import PairwiseLikelihoodRegressor, SamplingWeightedGEE
from visitwise.datasets import make_outcome_dependent_visits
from visitwise.model_selection import SubjectKFold

truth = pd.Series({"x1": -0.5, "x2": 1.0, "time": 1.0, "I(time ** 2)": -0.1})
X, y = make_outcome_dependent_visits(2000, coef=truth, random_state=0)

# The slopes need the population's variance, which the visits cannot give. Here it is
# known to be 1.
search = GridSearchCV(
    PairwiseLikelihoodRegressor(family="gaussian", dispersion=1),
    {"formula": ["x1 + x2", "x1 + x2 + time", "x1 + x2 + time + I(time**2)"]},
    cv=SubjectKFold(5),
)
search.set_callbacks(ProgressBar(max_propagation_depth=0)).fit(X, y)
pairwise = search.best_estimator_
gee = SamplingWeightedGEE(pairwise.formula).fit(X, y)
print(f"Chosen by held-out pairwise likelihood: {pairwise.formula}\n")
print(pairwise.summary().assign(truth=truth, gee=gee.summary()["coef"]).round(3))
print("\nIs there a trend in time?")
print(pairwise.likelihood_ratio_test(X, y, ["time", "I(time ** 2)"]).to_string())

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.5), layout="constrained")
for name, model, shift, marker, color in [
    ("Pairwise", pairwise, -0.1, "o", "#1f77b4"),
    ("GEE", gee, 0.1, "s", "#d55e00"),
]:
    table = model.summary().loc[truth.index]
    margin = (table["ci_high"] - table["coef"]) / truth.abs()
    place = table["coef"] / truth, np.arange(len(truth)) + shift
    left.errorbar(*place, xerr=margin, fmt=marker, color=color, label=name)
left.axvline(1, color="black", linewidth=0.8)
left.set_yticks(range(len(truth)), truth.index)
left.invert_yaxis()
left.set_xlabel("Estimate ÷ truth, with 95% interval")
left.set_title("The slopes are identified")
beneath = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.15), "frameon": False}
left.legend(ncols=2, **beneath)

time = np.linspace(1, 10, 50)
profile = pd.DataFrame({"id": 0, "time": time, "x1": 8, "x2": 0})
population = 8 * truth["x1"] + truth["time"] * time + truth["I(time ** 2)"] * time**2
right.plot(time, population, "k--", label="Population (truth)")
right.plot(time, pairwise.predict(profile), label="Among visits (predict)")
right.set(xlabel="Time", ylabel="Mean outcome at x1 = 8, x2 = 0")
right.set_title("The population's level is not")
right.legend(ncols=2, **beneath)

path = sys.argv[1] if len(sys.argv) > 1 else "outcome_dependent_visits.png"
figure.savefig(path, dpi=120)
print(f"\nSaved {path}")
