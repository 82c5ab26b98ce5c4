"""
Validation in time
==================

Fit a model to what was known at one date, and score it on the patients who came later.

The PBC cohort is put on an invented calendar, with one enrolment every three weeks.
`as_of` makes sure that the model learns from no result and no death after its date.
The figures are saved as validation_in_time.png and calendar.png in the current folder.
"""

# sphinx_gallery_thumbnail_number = 2
import matplotlib.pyplot as plt
import pandas as pd

from visitwise import LandmarkSurvivalPredictor, check_data, make_visit_table
from visitwise.datasets import load_pbc
from visitwise.metrics import compare_landmark_risks, subject_outcomes
from visitwise.plots import LandmarkCalibrationDisplay

FITTED_ON, SCORED_ON = "2010-01-01", "2025-01-01"
LAYOUT = {
    "time_col": "date",
    "markers": ["log_bili", "albumin"],
    "covariates": ["age"],
    "origin_col": "enrolled",
    "event_time_col": "last_seen",
    "unit": "years",
    "return_report": True,
}


def make_exports():
    """Give a table of results and one of patients, with dates."""
    pbc, outcome = load_pbc(return_X_y=True)
    enrolled = pd.Timestamp("2000-01-01") + pd.to_timedelta(21 * pbc["id"], unit="D")
    date, last_seen = (
        enrolled + pd.to_timedelta((365.25 * years).round(), unit="D")
        for years in (pbc["time"], outcome["time"])
    )
    labs = pbc[["id", "log_bili", "albumin"]].assign(date=date)
    patients = pbc[["id", "age"]].assign(enrolled=enrolled, last_seen=last_seen)
    return labs, patients.assign(event=outcome["event"]).drop_duplicates()


def draw_calendar(patients):
    """Draw the follow-up that the model is fitted to, and that which scores it."""
    _, ax = plt.subplots(layout="constrained")
    is_later = patients["enrolled"] > FITTED_ON
    for rows, date, label, color in [
        (patients[is_later], SCORED_ON, "Scored on", "#e69f00"),
        (patients[~is_later], FITTED_ON, "Fitted to", "#1f77b4"),
    ]:
        end = rows["last_seen"].clip(upper=pd.Timestamp(date))
        ax.hlines(rows["id"], rows["enrolled"], end, color=color, lw=0.8, label=label)
    ax.axvline(pd.Timestamp(FITTED_ON), color="0.45", linestyle=":")
    ax.set(xlabel="Date", ylabel="Patient, in order of enrolment")
    ax.legend(loc="upper left", frameon=False)


def main():
    labs, patients = make_exports()
    X, y, _ = make_visit_table(labs, patients, **LAYOUT, as_of=FITTED_ON)
    model = LandmarkSurvivalPredictor(LAYOUT["markers"], covariates="age", horizon=2)
    model.fit(X, y)
    print(f"Fitted to the {X['id'].nunique()} patients enrolled by {FITTED_ON}.")

    later = patients[patients["enrolled"] > FITTED_ON]
    X, y, _ = make_visit_table(labs, later, **LAYOUT, as_of=SCORED_ON)
    print(f"\nThe {len(later)} later patients, as of {SCORED_ON}, beside them")
    checks = check_data(model, X).round(2)
    print(checks[["training_median", "median", "outside_range", "problem"]])

    risks = pd.DataFrame({s: model.predict_risk(X, y=y, landmark=s) for s in [1, 2, 3]})
    for metric, name in {"brier": "Brier score", "auc": "AUC"}.items():
        scores = compare_landmark_risks(risks, X, y, horizon=2, metric=metric)
        print(f"\n{name} of their two-year risks, averaged over years 1 to 3")
        print(scores.loc["mean", ["score", "ci_low", "ci_high"]].round(3))

    outcomes, risk = subject_outcomes(X, y), risks[2].dropna()
    LandmarkCalibrationDisplay.from_predictions(outcomes, risk, landmark=2, horizon=2)
    plt.savefig("validation_in_time.png", dpi=110)
    draw_calendar(patients)
    plt.savefig("calendar.png", dpi=110)
    print("\nSaved validation_in_time.png and calendar.png")


if __name__ == "__main__":
    main()
