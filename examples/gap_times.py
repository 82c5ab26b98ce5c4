"""
Gap times between infections
============================

Estimate how much longer gamma interferon keeps patients free of infection.

Chooses a gap-time model by cross-validation, prints its estimates, and saves a figure
of the time still to wait with the residuals.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.callback import ProgressBar
from sklearn.model_selection import GridSearchCV

from visitwise import GapTimeRegressor
from visitwise.datasets import load_cgd
from visitwise.model_selection import SubjectKFold
from visitwise.plots import GapResidualDisplay

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--figure", default="gap_times.png", help="where to save it")
path = parser.parse_args().figure

X, y = load_cgd(return_X_y=True)
X.attrs["units"] = {"time": "days"}
# These give the lognormal, a heavy-tailed, the log-logistic and the Weibull model.
shapes = {
    "normal": "normal",
    "t3": "t3",
    "logistic": stats.logistic(),
    "extreme value": stats.gumbel_l(),
}
grid = {
    "formula": ["treated", "treated + later"],
    "censored_distribution": list(shapes.values()),
}
search = GridSearchCV(GapTimeRegressor(), grid, cv=SubjectKFold(5))
search.set_callbacks(ProgressBar(max_propagation_depth=0)).fit(X, y)
scores = search.cv_results_["mean_test_score"].reshape(len(shapes), -1)
print("Held-out log-likelihood per gap")
print(pd.DataFrame(scores, index=list(shapes), columns=grid["formula"]).round(3))

model = search.best_estimator_
print(model.summary().round(3))
ratio, low, high = np.exp(model.summary().loc["treated", ["coef", "ci_low", "ci_high"]])
print(f"Interferon makes gaps {ratio:.1f} times as long.")
print(f"The 95% interval is {low:.1f} to {high:.1f}.")

figure, axes = plt.subplot_mosaic("AA;BC", figsize=(9, 7), layout="constrained")
patients = pd.DataFrame({"id": [1, 2], "time": 0, "treated": [0, 1], "later": 1})
days, arms = np.arange(0, 271), {"Placebo": "#d55e00", "Interferon": "#1f77b4"}
# The chosen model is nearly exponential, so the time already waited changes little.
for waited, style in ((0, "-"), (90, "--")):
    options = {"times": days, "waited": waited, "return_array": True}
    curves = model.predict_survival_function(patients, **options)
    for curve, (arm, color) in zip(curves, arms.items(), strict=True):
        label = f"{arm}, {waited} days after an infection"
        axes["A"].plot(days, curve, style, color=color, label=label)
axes["A"].set(xlabel="Days from now", ylabel="Chance of no infection", ylim=(0, 1.02))
axes["A"].legend(loc="lower left", fontsize="small", frameon=False)
GapResidualDisplay.from_estimator(model, X, y, ax=[axes["B"], axes["C"]])
figure.savefig(path, dpi=120)
print(f"Saved {path}")
