"""
Informative visit times
=======================

Correct a mean curve for visits that follow the outcome, on real data and against a
known truth.
"""

# sphinx_gallery_thumbnail_number = 6
import matplotlib.pyplot as plt
import numpy as np
from sklearn.callback import ProgressBar
from sklearn.model_selection import GridSearchCV

from visitwise import IntensityWeightedGLM, SemiparametricRegressor, VisitIntensityModel
from visitwise.datasets import load_phenobarb, make_informative_counts
from visitwise.model_selection import SubjectKFold, subject_bootstrap
from visitwise.plots import (
    CumulativeResidualsDisplay,
    IrregularityDisplay,
    MeanCurvesDisplay,
    VisitTimesDisplay,
    WeightsDisplay,
)

# %%
# Newborns on phenobarbital had blood drawn when their doctors saw a reason to.
X, y = load_phenobarb(return_X_y=True)
X.attrs["units"] = {"time": "hours"}
END = 390
VisitTimesDisplay.from_data(X, y, end_of_followup=END)
IrregularityDisplay.from_data(X, y, end_of_followup=END)

# %%
# Choose the visit model by its held-out partial likelihood, and then check it.
candidates = ["weight", "lag(y)", "I(n_visits() > 0)", "I(n_visits() > 0) + lag(y)"]
visits = VisitIntensityModel(end_of_followup=END)
search = GridSearchCV(visits, {"formula": candidates}, cv=SubjectKFold(5))
search.set_callbacks(ProgressBar(max_propagation_depth=0)).fit(X, y)
visits = search.best_estimator_
print(visits.summary().round(3), end="\n\n")
print(visits.check_fit(X, y, random_state=0).round(3), end="\n\n")
CumulativeResidualsDisplay.from_estimator(visits, X, y, random_state=0)

# %%
# Weight each visit by the inverse of its fitted rate.
model = IntensityWeightedGLM(
    "time + log(time)",
    visit_formula=visits.formula,
    end_of_followup=END,
).fit(X, y)
print(model.summary().round(3), end="\n\n")
# With 59 subjects, the bootstrap is a useful second opinion on the standard errors.
bootstrap = subject_bootstrap(model, X, y, n_resamples=100, random_state=0)
print(bootstrap.summary().round(3), end="\n\n")
WeightsDisplay.from_estimator(model, X, y)
MeanCurvesDisplay.from_estimator(model, X, y, times=np.linspace(2, 200, 50))

# %%
# Real data cannot show that the correction is right. Here z brings visits and lowers
# the count.
X, y = make_informative_counts(
    1000,
    trend=lambda t: 0.5 * np.sin(t),
    updates_per_unit=2,
    random_state=0,
)
model = SemiparametricRegressor("x", visit_formula="x + z", end_of_followup="end")
model.fit(X, y)
print("The true effect of x is 0.5:", model.summary().round(3), sep="\n")
times = np.linspace(0, 7, 30)
_, ax = plt.subplots(layout="constrained")
for x, label in ((0, "Truth"), (1, None)):
    ax.plot(times, np.exp(0.5 * np.sin(times) + 0.5 * x + 0.125), "k:", label=label)
options = {"by": "x", "times": times, "show_visits": False}
MeanCurvesDisplay.from_estimator(model, X, y, **options, ax=ax)
plt.show()
