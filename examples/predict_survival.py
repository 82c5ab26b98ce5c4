"""
Choosing and validating a predictor
===================================

Choose a model of two-year risk for the PBC cohort, validate it, and draw one patient.

The figure is saved as patient.png in the current folder.
"""

from sklearn.callback import ProgressBar
from sklearn.model_selection import GridSearchCV

from visitwise import Brownian, CarryForward, LandmarkSurvivalPredictor, OrnsteinUhlenbeck, predict_risk
from visitwise.datasets import load_pbc
from visitwise.metrics import compare_landmark_risks, landmark_scorer
from visitwise.model_selection import SubjectKFold, cross_val_predict_risk
from visitwise.plots import PatientDisplay


def main():
    X, y = load_pbc(return_X_y=True)
    windows = {"landmarks": [1, 2, 3, 4, 5], "horizon": 2}
    settings = {"markers": ["log_bili", "albumin", "log_protime"], "covariates": "age", "horizon": 2}
    search = GridSearchCV(
        LandmarkSurvivalPredictor(**settings),
        {"process": [CarryForward(), Brownian(), OrnsteinUhlenbeck()], "covariates": ["age", "age + sex"]},
        scoring=landmark_scorer("brier", **windows),
        cv=SubjectKFold(5),
    )
    print("Searching 6 models on 5 folds. The first run also compiles the kernels.")
    search.set_callbacks(ProgressBar(max_propagation_depth=0)).fit(X, y)
    print("Chosen:", search.best_params_, "\n")
    print(search.best_estimator_.summary().round(3), "\n")

    # Repeating the search inside each fold keeps the choice of model from flattering its score.
    print("Validating the whole search, on folds of its own.")
    models = {
        "Last value": LandmarkSurvivalPredictor(**settings, process=CarryForward()),
        "Search": search.set_callbacks(),
    }
    risks = {name: cross_val_predict_risk(model, X, y, **windows) for name, model in models.items()}
    for metric, title in [("brier", "Brier score (lower is better)"), ("auc", "AUC (higher is better)")]:
        table = compare_landmark_risks(risks, X, y, horizon=2, metric=metric).loc["mean"]
        print(f"\nCross-validated {title}, averaged over years 1 to 5")
        print(table[["score", "ci_low", "ci_high"]].round(4))

    print("\nHighest two-year risks at year 5")
    print(predict_risk(search, X, y=y, landmark=5, horizon=2).nlargest(3).round(2).to_string())
    display = PatientDisplay.from_estimator(search, X, subject=11, landmark=7)
    display.figure_.savefig("patient.png", dpi=110)
    print("\nSaved patient.png")


if __name__ == "__main__":
    main()
