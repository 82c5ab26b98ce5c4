"""The models and calls on which a release and today's code must agree.

This file runs under every release, so it uses public names only. Put a case that needs a newer name under
``if hasattr(vw, name)``: older releases then leave it out.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxPHSurvivalAnalysis

import visitwise as vw
from visitwise import datasets, metrics, model_selection

MARKERS = ["log_bili", "albumin"]
METHODS = ["landmark", "expected-hazard", "partial-likelihood"]
CORRELATIONS = ["independence", "exchangeable", "ar1"]
GAP = "I(time - lag(time))"
PROCESSES = [
    vw.Brownian(),
    vw.Brownian(clock="log"),
    vw.Brownian("bs(time, df=4) + C(trt)", condition_on_first=True),
    vw.OrnsteinUhlenbeck(),
    vw.OrnsteinUhlenbeck(noise=False, random_effects=None, condition_on_first=True),
    vw.OrnsteinUhlenbeck(random_effects="slope"),
    vw.LinearMixed(),
    vw.CarryForward(),
]


class Case(NamedTuple):
    estimator: object
    X: object
    y: object = None


def trajectories():
    X, _ = datasets.load_pbc(return_X_y=True)
    for process in PROCESSES:
        model = vw.TrajectoryModel(["log_bili", "platelet"], covariates="age", process=process)
        yield f"trajectories, {process!r}", Case(model, X)
    X, _ = datasets.make_marker_survival(2500, noise=0.3, missing=0.2, random_state=0)
    markers = [name for name in X if X[name].isna().any()]
    yield "trajectories, enough subjects for a pilot", Case(vw.TrajectoryModel(markers), X)


def survival():
    X, y = datasets.load_pbc(return_X_y=True)
    competing = datasets.load_pbc(return_X_y=True, competing=True)
    linear = partial(vw.LandmarkSurvivalPredictor, MARKERS, covariates="age + sex", horizon=2)
    stacked = partial(vw.StackedLandmarkPredictor, markers=MARKERS, covariates="age", horizon=2)
    for process, method in product(PROCESSES, METHODS):
        if getattr(process, "noise", True) or method == "landmark":  # without noise, the others have no root
            yield f"linear, {method}, {process!r}", Case(linear(process=process, method=method), X, y)
    for method in METHODS:
        yield f"linear, {method}, competing", Case(linear(method=method, cause=2), *competing)
    if "baseline_knots" in linear().get_params():
        yield "linear, joint", Case(linear(process=vw.LinearMixed(), method="joint"), X, y)
        joint = linear(process=vw.LinearMixed(), method="joint", cause=2, baseline_knots=[4])
        yield "linear, joint, competing", Case(joint, *competing)
    yield (
        "linear, ridge",
        Case(linear(alpha=5.0, covariates="cr(age, df=3, constraints='center') + time"), X, y),
    )
    yield (
        "linear, arrays",
        Case(
            vw.LandmarkSurvivalPredictor([2], horizon=2, id_col=0, time_col=1),
            X[["id", "time", "log_bili"]].to_numpy(),
            y,
        ),
    )

    cox = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(alpha=10))
    forest = RandomSurvivalForest(10, min_samples_leaf=20, random_state=0)
    yield "stacked, default learner", Case(stacked(), X, y)
    yield "stacked, competing", Case(stacked(cause=2, process=vw.OrnsteinUhlenbeck()), *competing)
    yield "stacked, a list of learners", Case(stacked([cox, forest], process=vw.CarryForward()), X, y)

    scale = make_column_transformer(
        (StandardScaler(), MARKERS), remainder="passthrough", verbose_feature_names_out=False
    )
    fill = vw.TrajectoryModel(["platelet"])
    pipeline = make_pipeline(scale.set_output(transform="pandas"), fill, linear(covariates="age + platelet"))
    yield "pipeline", Case(pipeline, X, y)
    search = GridSearchCV(
        pipeline,
        {"landmarksurvivalpredictor__process": [vw.CarryForward(), vw.Brownian()]},
        scoring=metrics.landmark_scorer("brier", landmarks=[1, 3], horizon=2, censoring_formula="age"),
        cv=model_selection.SubjectKFold(3, shuffle=True, random_state=0),
    )
    yield "search", Case(search, X, y)

    if hasattr(vw, "RecalibratedPredictor"):
        first = (competing[0]["id"] % 2 == 0).to_numpy()
        fitted = linear(method="expected-hazard", cause=2).fit(competing[0][first], competing[1][first])
        for method in ("intercept", "slope"):
            model = vw.RecalibratedPredictor(fitted, method=method)
            yield f"recalibrated, {method}", Case(model, competing[0][~first], competing[1][~first])


def real_records():
    if not hasattr(vw, "MultiScale"):
        return
    X, y = datasets.load_pbc(return_X_y=True, competing=True)
    X = X[["id", "time", "bili", "albumin", "ascites", "age", "sex", "trt"]]
    process = vw.MultiScale(link={"albumin": "identity"}, limits={"bili": (0.5, None)})
    settings = {"markers": ["bili", "albumin", "ascites"], "covariates": "age", "process": process}
    yield "trajectories, MultiScale", Case(vw.TrajectoryModel(**settings), X)
    options = {
        "hazard_formula": "bili * sex + average(albumin)",
        "strata": "trt",
        "ties": "efron",
        "entry": 0.5,
    }
    model = vw.LandmarkSurvivalPredictor(**settings, **options, horizon=2, cause=2, alpha=1)
    yield "linear, MultiScale and a formula", Case(model, X, y)
    yield "auto", Case(vw.AutoLandmarkPredictor(horizon=2, cause=2), X, y)
    if "preset" in vw.AutoLandmarkPredictor().get_params():
        yield "auto, fast", Case(vw.AutoLandmarkPredictor(horizon=2, cause=2, preset="fast"), X, y)
    yield (
        "auto, no markers",
        Case(vw.AutoLandmarkPredictor([], covariates="age + sex", horizon=2, cause=2), X, y),
    )


def states_and_counts():
    if not hasattr(vw, "MultiStatePredictor"):
        return
    X, y = datasets.load_pbc(return_X_y=True, competing=True)
    X["state"] = X["edema"].gt(0).map({False: "dry", True: "edema"})
    states = partial(vw.MultiStatePredictor, MARKERS, state_col="state", horizon=2, cause=2, alpha=1)
    yield "states and counts", Case(states(count_col="ascites"), X, y)
    yield "states, a formula", Case(states(hazard_formula="log_bili + time_in_state"), X, y)


def blocks_of_markers():
    if not hasattr(vw, "MultiScale"):
        return
    X, y = datasets.load_pbc(return_X_y=True)
    X, y = X.loc[X["id"] <= 100, ["id", "time", "log_bili", "albumin"]], y[X["id"] <= 100]
    # Fourteen markers make two blocks, whose columns alternate.
    noise = np.random.default_rng(0).normal(0, 0.4, (14, len(X)))
    markers = {f"m{k}": X[MARKERS[k % 2]] + noise[k] for k in range(14)}
    X = X[["id", "time"]].assign(**markers)
    process = vw.MultiScale(n_scales=1, link="identity")
    yield "trajectories, MultiScale in blocks", Case(vw.TrajectoryModel(process=process), X)
    yield (
        "linear, MultiScale in blocks",
        Case(vw.LandmarkSurvivalPredictor(process=process, horizon=2, alpha=5), X, y),
    )


def rescaled_hazards():
    if not hasattr(vw, "RecalibratedPredictor"):
        return
    rng = np.random.default_rng(0)
    marker = rng.normal(size=1500)
    time = 9 * rng.weibull(1.8, len(marker)) * np.exp(-marker / 4)
    X = pd.DataFrame({"id": range(len(marker)), "time": -1.0, "m": marker})
    y = pd.DataFrame({"event": time < 9, "time": np.minimum(time, 9)})
    model = vw.LandmarkSurvivalPredictor(process=vw.CarryForward(), horizon=2, landmarks=[0, 2, 4], entry=0)
    yield "linear, landmark factors", Case(model, X, y)

    scale = make_column_transformer(
        (StandardScaler(), ["m"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), model).fit(X[:1000], y[:1000])
    once = vw.RecalibratedPredictor(pipeline, method="slope").fit(X[1000:1250], y[1000:1250])
    yield "recalibrated twice, around a pipeline", Case(vw.RecalibratedPredictor(once), X[1250:], y[1250:])


def informative_visits():
    X, y = datasets.load_phenobarb(return_X_y=True)
    visits = {"visit_formula": "lag(y) + weight", "end_of_followup": 390}
    for ties in ("breslow", "efron"):
        model = vw.VisitIntensityModel("lag(y) + n_visits() + weight:time", end_of_followup=390, ties=ties)
        yield f"visit rates, {ties}", Case(model, X, y)
    high = np.where(np.isnan(y), np.nan, y > 25)
    for family, link, outcome in [
        ("gaussian", "identity", y),
        ("gaussian", "log", y),
        ("binomial", "logit", high),
        ("binomial", "probit", high),
        ("poisson", "log", np.round(y)),
        ("gamma", "log", y),
        ("gamma", "identity", y),
    ]:
        model = vw.IntensityWeightedGLM("bs(time, df=3) + weight", family=family, link=link, **visits)
        yield f"weighted GLM, {family}, {link}", Case(model, X, outcome)
    options = {"stabilize": False, "truncate": 0.9, "offset": "log(weight)", "time_weight": decay}
    yield "weighted GLM, options", Case(vw.IntensityWeightedGLM("time", **options, **visits), X, y)
    for link, equation in [("log", "centered"), ("log", "tilde"), ("identity", "centered")]:
        model = vw.SemiparametricRegressor("weight", link=link, equation=equation, **visits)
        yield f"semiparametric, {link}, {equation}", Case(model, X, y)
    for learner in (Ridge(), vw.SamplingWeightedGEE(id_col=None, time_col=None)):
        model = vw.MultipleOutputationRegressor(learner, formula="time + weight", random_state=0, **visits)
        model.set_params(truncate=0.8)
        yield f"outputation, {type(learner).__name__}", Case(model, X, y)


def unexplained_visits():
    if hasattr(vw, "SharedFrailtyRegressor"):
        X, y = datasets.load_phenobarb(return_X_y=True)
        model = vw.IntensityWeightedGLM("time + arm", visit_formula="lag(y)", end_of_followup=390)
        model.set_params(outcome_tilt=0.03, treatment_col="arm", treatment_formula="weight", truncate=0.95)
        yield "weighted GLM, tilt and treatment", Case(model, X.assign(arm=X["id"] % 2), y)

        rng = np.random.default_rng(0)
        frailty = rng.gamma(2, 0.5, 100)
        ids = np.repeat(np.arange(100), 1 + rng.poisson(5 * frailty))
        X = pd.DataFrame({"id": ids, "arm": ids % 2})
        X["time"] = X["id"].duplicated() * rng.uniform(0, 300, len(X))
        model = vw.SharedFrailtyRegressor(
            "arm", visit_formula="arm", random_formula="time", end_of_followup=300
        )
        yield "shared frailty", Case(model, X, rng.normal(frailty[ids] + X["arm"]))


def decay(time):
    return np.exp(-time / 200)


def reverting(params, data):
    return params["level"] + np.exp(-params["rate"] * data[GAP]) * (data["lag(albumin)"] - params["level"])


def moments():
    X, outcome = datasets.load_pbc(return_X_y=True)
    X["end"] = outcome["time"]
    for variance in ("constant", "model"):
        model = vw.MomentRegressor(
            "time + trt", visit_formula="lag(log_bili)", end_of_followup="end", working_variance=variance
        )
        yield f"moments, {variance}", Case(model, X, X[MARKERS])
    mean = vw.MomentFunction(reverting, terms=f"{GAP} + lag(albumin)", start={"level": 3, "rate": 0.5})
    yield "moments, a function", Case(vw.MomentRegressor(mean, condition_on_first=True), X, X["albumin"])

    rng = np.random.default_rng(0)
    cost = rng.gamma(4, size=(300, 1)) + rng.gamma(2, size=(300, 8))
    dies = rng.random(cost.shape) < 0.01 * cost
    end = np.where(dies.any(axis=1), dies.argmax(axis=1) + 0.5, 8)
    subject, month = np.nonzero(np.arange(8) < end[:, None])
    X = pd.DataFrame({"id": subject, "time": month, "cost": cost[subject, month], "end": end[subject]})
    model = vw.MomentRegressor(
        "time + lag(cost)",
        condition_on_first=True,
        survival_formula="lag(cost)",
        event_col="died",
        end_of_followup="end",
    )
    yield "moments, survival weights", Case(model, X.assign(died=X["end"] < 8), X["cost"])


def outcome_dependent():
    for family in ("density-ratio", "gaussian", "binomial", "poisson"):
        kind = "gaussian" if family == "density-ratio" else family
        X, y = datasets.make_outcome_dependent_visits(150, family=kind, random_state=0)
        for sweep in ("exact", "interpolated"):
            dispersion = 1 if family == "gaussian" else None
            model = vw.PairwiseLikelihoodRegressor(
                "x1 + x2", family=family, dispersion=dispersion, sweep=sweep
            )
            yield f"pairwise, {family}, {sweep}", Case(model, X, y)
    for family, correlation in product(("gaussian", "binomial", "poisson"), CORRELATIONS):
        X, y = datasets.make_sampled_subjects(200, random_state=0)
        y = y > 0 if family == "binomial" else y
        shared = {"formula": "x * time", "family": family, "correlation": correlation}
        model = vw.SequentialOffsetRegressor(auxiliary_col="z", sampling_ratio="ratio", **shared)
        yield f"offsets, {family}, {correlation}", Case(model, X, y)
        model = vw.SamplingWeightedGEE(sampling_probability="probability", **shared)
        yield f"sampling weights, {family}, {correlation}", Case(model, X, y)
    model = vw.SequentialOffsetRegressor(
        "x * time", auxiliary_col="z", sampling_ratio=1 / 0.11, outcome_transform=np.abs
    )
    yield "offsets, sampled visits", Case(model, *datasets.make_sampled_visits(1000, random_state=0))


def growing(linear, params, X):
    return np.exp(linear) * X["gap_number"] ** params["power"]


def squared(mean, params, X):
    return mean**2


def gap_times():
    X, y = datasets.load_cgd(return_X_y=True)
    for name in ("normal", "t3", "exponential", "logistic"):
        distribution = stats.logistic() if name == "logistic" else name
        yield f"gaps, {name}", Case(vw.GapTimeRegressor("treated", censored_distribution=distribution), X, y)
    plain = partial(
        vw.GapTimeRegressor, "treated", time_scale="identity", censored_distribution="exponential"
    )
    yield "gaps, proportional", Case(plain(variance="proportional", working_correlation=0.2), X, y)
    yield "gaps, functions", Case(plain(mean=growing, parameters=["power"], variance=squared), X, y)
    model = vw.GapTimeRegressor([], time_scale="identity", mean="shrinkage", variance="shrinkage")
    yield "gaps, shrinkage", Case(model, *datasets.make_gap_times(100, random_state=0))


def models():
    """Give every unfitted case by name."""
    groups = (
        trajectories,
        survival,
        real_records,
        states_and_counts,
        blocks_of_markers,
        rescaled_hazards,
        informative_visits,
        unexplained_visits,
        moments,
        outcome_dependent,
        gap_times,
    )
    return {" ".join(name.split()): case for group in groups for name, case in group()}


def calls():
    """Give the functions that save no model, with their arguments bound, by name."""
    X, y = datasets.load_pbc(return_X_y=True, competing=True)
    model = vw.LandmarkSurvivalPredictor(MARKERS, process=vw.CarryForward(), horizon=2, cause=2)
    window = {"landmark": 2, "horizon": 2, "cause": 2}
    windows = {"landmarks": [1, 3], "horizon": 2}
    seen = X[X["time"] <= 2].groupby("id")["log_bili"].last()
    outcomes, risk = metrics.subject_outcomes(X, y), 1 / (1 + np.exp(2.5 - 1.2 * seen))
    subjects = X.assign(event=y["event"], event_time=y["time"]).groupby("id", as_index=False).first()
    subjects = subjects[["id", "age", "sex", "event", "event_time"]]
    labs = X.melt(["id", "time"], MARKERS, "test", "value")

    def out_of_fold():
        return model_selection.cross_val_predict_risk(model, X, y, cv=3, **windows)

    found = {name: getattr(datasets, name) for name in datasets.__all__}
    found = {
        name: partial(make, return_X_y=True) if name.startswith("load") else partial(make, 30, random_state=0)
        for name, make in found.items()
    }
    for score, formula in product(("landmark_brier_score", "landmark_auc_score"), (None, "age")):
        options = {"censoring_formula": formula, "X": X} if formula else {}
        found[f"{score}, {formula}"] = partial(
            getattr(metrics, score), outcomes, risk, return_se=True, **window, **options
        )
    if hasattr(metrics, "landmark_thresholds"):
        weighted = {"sample_weight": 1 + outcomes.index % 3 / 2, "censoring_formula": "age", "X": X}
        found["landmark_thresholds"] = partial(
            metrics.landmark_thresholds, outcomes, risk, **window, **weighted
        )
        found["compare_landmark_risks, by"] = partial(
            metrics.compare_landmark_risks, risk.to_frame(name=2), X, y, horizon=2, cause=2, by="sex"
        )
    if hasattr(vw, "validation_report"):
        own_times = X.assign(as_of=X["id"] % 5)
        found["a landmark each"] = lambda: model.fit(X, y).predict_risk(own_times, landmark="as_of")
        found["baseline_hazard"] = lambda: model.fit(X, y).baseline_hazard()
        found["check_data"] = lambda: vw.check_data(model.fit(X, y), X[:300]).select_dtypes("number")
        found["validation_report"] = lambda: vw.validation_report(model, X, y, cv=2, **windows).scores
    return found | {
        "landmark_calibration": partial(metrics.landmark_calibration, outcomes, risk, **window),
        "landmark_report": lambda: metrics.landmark_report(model.fit(X, y), X, y, cause=2, **windows),
        "landmark_permutation_importance": lambda: metrics.landmark_permutation_importance(
            model.fit(X, y), X, y, columns=MARKERS, n_repeats=2, random_state=0, cause=2, **windows
        ),
        "cross_val_predict_risk": out_of_fold,
        "compare_landmark_risks": lambda: metrics.compare_landmark_risks(
            {"last values": out_of_fold()}, X, y, horizon=2, cause=2
        ),
        "draw_landmarks": partial(model_selection.draw_landmarks, X, y, horizon=2, random_state=0),
        "subject_bootstrap": lambda: model_selection.subject_bootstrap(
            model, X, y, n_resamples=5, random_state=0
        ).summary(),
        "make_visit_table": partial(vw.make_visit_table, labs, subjects),
        "make_gap_table": partial(
            vw.make_gap_table, X.loc[X["time"] > 0, ["id", "time"]], subjects, end_of_followup="event_time"
        ),
    }
