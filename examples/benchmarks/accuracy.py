"""Cross-validated accuracy and processor time of the predictors, beside landmark models that are built by hand.

VISITWISE_COHORTS names the cohorts' folder. "pbc", the bundled cohort, needs nothing.
"""

import argparse
import time
import warnings

import joblib
import numpy as np
import pandas as pd
from _cohorts import Cohort, load, names
from _peers import Cox, LightGBM
from run import new_process, print_header, print_row, released_source
from sklearn.metrics import average_precision_score, brier_score_loss, roc_auc_score
from threadpoolctl import threadpool_limits

import visitwise as vw
from visitwise.datasets import load_pbc
from visitwise.metrics import compare_landmark_risks, landmark_calibration, subject_outcomes

FAST = "Auto, fast"
STANDARD = "Auto, standard"
TREES = "LightGBM, summaries"
SIMULATED = ["turbofan"]
# The cohorts that were in view when the standard preset, the stacked and the linear predictor were designed.
FIRST_SEVEN = ["pbc2", "renal", "epileptic", "paquid", "colorectal", "nafld", "wbc"]
# The fast preset's design saw all the others. These set only how many rows it samples.
NEW_TO_FAST = ["nafld", "sepsis2019", "oulad"]


def ours(predictor, **options):
    def make(settings):
        window = {name: settings.get(name) for name in ("horizon", "cause", "entry")}
        return predictor(markers=settings["markers"], covariates=settings["base"], **window, **options)

    return make


MODELS = {
    FAST: ours(vw.AutoLandmarkPredictor, preset="fast"),
    STANDARD: ours(vw.AutoLandmarkPredictor),
    "Stacked": ours(vw.StackedLandmarkPredictor),
    "Linear": ours(vw.LandmarkSurvivalPredictor),
    TREES: lambda settings: LightGBM(settings, summaries=True),
    "Cox, last values": lambda settings: Cox(settings, summaries=False),
    "Ridge Cox, summaries": lambda settings: Cox(settings, summaries=True),
}
OURS = [FAST, STANDARD, "Stacked", "Linear"]
# These two fit all pairs of markers, which is too slow for five folds of the two widest cohorts.
MOST_MARKERS = {"Stacked": 12, "Linear": 12}


def read(name):
    if name != "pbc":
        return load(name)
    X, y = load_pbc(return_X_y=True)
    settings = {
        "markers": ["log_bili", "albumin", "log_protime"],
        "base": ["age"],
        "landmarks": range(1, 9),
        "horizon": 2,
    }
    return Cohort(X, pd.DataFrame(y), (X["id"].rank(method="dense").to_numpy() - 1) % 5, settings)


def fit_and_predict(model, cohort, fold):
    """Give a fold's risks by id and landmark, and the processor time on one thread."""
    warnings.simplefilter("ignore")
    train, test = cohort.folds[fold]
    X = cohort.complete if model in MOST_MARKERS else cohort.X
    with threadpool_limits(1):
        start = time.process_time()
        fitted = MODELS[model](cohort.settings).fit(X.iloc[train], cohort.y.iloc[train])
        risks = {at: fitted.predict_risk(X.iloc[test], landmark=at) for at in cohort.settings["landmarks"]}
        return pd.DataFrame(risks), time.process_time() - start


COMPILED = set()


def one_fold(model, name, fold):
    if model not in COMPILED:
        fit_and_predict(model, read("pbc"), 0)
        COMPILED.add(model)
    return fit_and_predict(model, read(name), fold)


def judge(name, parallel):
    """Give a row for each model."""
    cohort = read(name)
    n_markers = len(cohort.settings["markers"])
    risks, seconds = {}, {}
    for model in [model for model in MODELS if n_markers <= MOST_MARKERS.get(model, n_markers)]:
        folds = parallel(joblib.delayed(one_fold)(model, name, fold) for fold in range(5))
        risks[model] = pd.concat([own for own, _ in folds]).sort_index()
        seconds[model] = np.mean([own for _, own in folds])
    window = {key: cohort.settings.get(key) for key in ("horizon", "cause")}
    brier, auc = (
        compare_landmark_risks(risks, cohort.X, cohort.y, metric=metric, **window).loc["mean", "score"]
        for metric in ("brier", "auc")
    )
    # The cohorts come with the score of a Kaplan-Meier risk that is out of fold too.
    null = cohort.settings.get("peers", {}).get("kaplan_meier", {}).get("brier", brier["Kaplan-Meier"])
    outcomes = subject_outcomes(cohort.X, cohort.y)
    table = pd.DataFrame({model: calibration(outcomes, own, window) for model, own in risks.items()}).T
    return table.assign(
        skill=100 * (1 - brier / null),
        brier=brier,
        auc=auc,
        seconds=pd.Series(seconds),
        subjects=len(outcomes),
        markers=n_markers,
        events=(outcomes["event"] == (window["cause"] or 1)).sum(),
    )


def calibration(outcomes, risks, window):
    fits = [landmark_calibration(outcomes, risks[at].dropna(), landmark=at, **window) for at in risks]
    return {
        "predicted": np.mean([fit.predicted for fit in fits]),
        "observed": np.mean([fit.observed for fit in fits]),
        "slope": np.average([fit.slope for fit in fits], weights=[fit.slope_se**-2 for fit in fits]),
    }


def print_means(results):
    """Print the mean skills over the real cohorts, and the differences from LightGBM's with their standard errors."""
    real = results[~results["cohort"].isin(SIMULATED)]
    skill, seconds = (real.pivot(index="cohort", columns="model", values=own) for own in ("skill", "seconds"))
    print_header(
        "Model", "Mean skill", "Gain", "Where its design saw the cohort", "Where it did not", "Seconds"
    )
    for model in MODELS:
        gap = (skill[model] - skill[TREES]).dropna()
        seen = ~gap.index.isin(NEW_TO_FAST) if model == FAST else gap.index.isin(FIRST_SEVEN)
        groups = [] if model == TREES else [gap, gap[seen], gap[~seen]] if model in OURS else [gap]
        cells = [f"{own.mean():+.1f} ± {own.sem():.1f} ({len(own)})" for own in groups] + [""] * (
            3 - len(groups)
        )
        cells = [f"{skill[model].mean(skipna=False):.1f}", *cells, f"{seconds[model].sum(skipna=False):.0f}"]
        print_row(model, *(cell.replace("nan", "") for cell in cells))
    gap = skill[FAST] - skill[STANDARD]
    print(f"\nFast less standard: {gap.mean():+.2f} ± {gap.sem():.2f}\n")


def print_cohorts(results):
    for values, digits in [("skill", 1), ("seconds", 1), ("brier", 4), ("auc", 3)]:
        print_header(values.capitalize(), *MODELS)
        for name, own in results.groupby("cohort", sort=False):
            cells = own.set_index("model")[values].reindex(list(MODELS))
            print_row(f"`{name}`", *(f"{cell:.{digits}f}".replace("nan", "") for cell in cells))
        print()
    print_header("Cohort", "Subjects", "Markers", "Events", "Mean risk", "Observed risk", "Calibration slope")
    for row in results[results["model"] == FAST].itertuples():
        sizes = [f"{size:,}" for size in (row.subjects, row.markers, row.events)]
        print_row(
            f"`{row.cohort}`", *sizes, f"{row.predicted:.3f}", f"{row.observed:.3f}", f"{row.slope:.2f}"
        )
    print()


def intensive_care(model):
    train, test = load("icu2012_a"), load("icu2012_b")
    settings = train.settings | {"base": ["Age", "Gender", "Height", "ICUType"]}
    preset = {FAST: "fast", STANDARD: "standard"}.get(model)
    fitted = (
        vw.AutoLandmarkPredictor(horizon=7200, landmarks=[48], cause=1, preset=preset)
        if preset
        else MODELS[model](settings)
    )
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        start = time.process_time()
        risk = fitted.fit(train.X, train.y).predict_risk(test.X, landmark=48)
        seconds = time.process_time() - start
    died = subject_outcomes(test.X, test.y)["event"][risk.index] == 1
    scores = [
        f"{score(died, risk):.4f}" for score in (roc_auc_score, average_precision_score, brier_score_loss)
    ]
    return model, *scores, f"{seconds:.0f}"


def print_against(commit, cohorts):
    """Time the first fold of each cohort under a release, and then under the fast preset."""
    print_header("Cohort", f"Seconds at {commit}", FAST)
    totals = np.zeros(2)
    with released_source(commit) as source, new_process(source) as old, new_process() as new:
        for name in cohorts:
            seconds = [
                own.submit(one_fold, model, name, 0).result()[1]
                for own, model in [(old, STANDARD), (new, FAST)]
            ]
            totals += seconds
            print_row(f"`{name}`", *(f"{own:.1f}" for own in seconds))
    print_row("All", *(f"{own:.1f}" for own in totals))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohorts", nargs="*", help='by default all that are in the folder, and "icu"')
    parser.add_argument("--jobs", type=int, default=1, help="folds to fit at once")
    parser.add_argument("--save", metavar="CSV", help="also write each model's results on each cohort")
    parser.add_argument("--against", metavar="COMMIT", help="only time the fast preset beside a release")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen = options.cohorts or [*names(), "icu"]
    cohorts = [name for name in chosen if name != "icu"]
    if options.against:
        return print_against(options.against, cohorts)
    with joblib.Parallel(options.jobs) as parallel:
        if cohorts:
            tables = {name: judge(name, parallel) for name in cohorts}
            results = pd.concat(tables, names=["cohort", "model"]).reset_index()
            if options.save:
                results.round(4).to_csv(options.save, index=False)
            print_cohorts(results)
        if len(cohorts) > 1:
            print_means(results)
        if "icu" in chosen:
            print_header(
                "Fitted on set A, scored on set B", "AUROC", "Average precision", "Brier score", "Seconds"
            )
            for row in parallel(map(joblib.delayed(intensive_care), [FAST, STANDARD, TREES])):
                print_row(*row)


if __name__ == "__main__":
    main()
