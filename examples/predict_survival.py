"""
Choosing and validating a predictor
===================================

Choose a model of two-year risk for the PBC cohort, validate it, and draw one patient.

The report is saved as validation.html, and the figure as patient.png, in the current
folder.
"""

import textwrap

from sklearn.callback import ProgressBar
from sklearn.model_selection import GridSearchCV

from visitwise import (
    Brownian,
    CarryForward,
    LandmarkSurvivalPredictor,
    OrnsteinUhlenbeck,
    predict_risk,
    validation_report,
)
from visitwise.datasets import load_pbc
from visitwise.metrics import landmark_scorer
from visitwise.model_selection import SubjectKFold
from visitwise.plots import PatientDisplay


def main():
    X, y = load_pbc(return_X_y=True)
    X.attrs["units"] = {"time": "years"}
    windows = {"landmarks": [1, 2, 3, 4, 5], "horizon": 2}
    markers = ["log_bili", "albumin", "log_protime"]
    search = GridSearchCV(
        LandmarkSurvivalPredictor(markers, covariates="age", horizon=2),
        {
            "process": [CarryForward(), Brownian(), OrnsteinUhlenbeck()],
            "covariates": ["age", "age + sex"],
        },
        scoring=landmark_scorer("brier", **windows),
        cv=SubjectKFold(5),
    )
    print("Searching 6 models on 5 folds. The first run also compiles the kernels.")
    search.set_callbacks(ProgressBar(max_propagation_depth=0)).fit(X, y)
    print("Chosen:", search.best_params_, "\n")
    print(search.best_estimator_.summary().round(3), "\n")

    # Repeating the search inside each fold keeps the choice from flattering its score.
    print("Validating the whole search, on folds of its own.")
    report = validation_report(
        search.set_callbacks(),
        X,
        y,
        **windows,
        by=["sex", "age"],
        verbose=1,
    )
    report.to_html("validation.html")
    for paragraph in str(report).splitlines():
        print(textwrap.fill(paragraph, 88), end="\n\n")

    print("Highest two-year risks at year 5")
    risk = predict_risk(search, X, y=y, landmark=5, horizon=2)
    print(risk.nlargest(3).round(2).to_string())
    display = PatientDisplay.from_estimator(search, X, subject=11, landmark=7)
    display.figure_.savefig("patient.png", dpi=110)
    print("\nSaved patient.png and validation.html in the current folder.")
    print("Open the report in a browser.")


if __name__ == "__main__":
    main()
