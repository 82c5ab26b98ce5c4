"""Standard errors and checks of fit that the papers on informative visits do not simulate."""

import numpy as np
import pandas as pd
from _study import command_line, performance, print_table, repeat
from sklearn.base import clone

from visitwise import IntensityWeightedGLM, MomentRegressor, SemiparametricRegressor, VisitIntensityModel
from visitwise.datasets import make_informative_counts

OPTIONS = {"visit_formula": "x + z", "end_of_followup": "end"}
MODELS = {
    "visit rates": VisitIntensityModel("x + z", end_of_followup="end"),
    "GLM": IntensityWeightedGLM("x", family="poisson", **OPTIONS),
    "GLM, truncated": IntensityWeightedGLM("x", family="poisson", truncate=0.95, **OPTIONS),
    "centred": SemiparametricRegressor("x", **OPTIONS),
    "tilde": SemiparametricRegressor("x", equation="tilde", **OPTIONS),
    "identity": SemiparametricRegressor("x", link="identity", **OPTIONS),
    "moments": MomentRegressor("x", covariance="x", **OPTIONS),
}

# For x = 0 and 1. The count is Poisson around a lognormal mean, and z is normal.
MEAN, Z_VARIANCE = np.exp([0.125, 0.625]), np.array([4.0, 1.0])
VARIANCE = MEAN + MEAN**2 * np.expm1(0.25 + 0.25**2 * Z_VARIANCE)
COVARIANCE = -0.25 * MEAN * Z_VARIANCE
MOMENTS = {"y: Intercept": MEAN[0], "y: x": MEAN[1] - MEAN[0], "z: Intercept": 4, "z: x": -2}
for name, values in (("var(y)", VARIANCE), ("cov(y, z)", COVARIANCE), ("var(z)", Z_VARIANCE)):
    MOMENTS |= {name: values[0], f"{name}: x": values[1] - values[0]}
TRUTH = {
    "visit rates": {"x": -0.2, "z": 0.3},
    "tilde": {"x": 0.5},
    "identity": {"x": MEAN[1] - MEAN[0]},
    "moments": MOMENTS | {"corr(y, z)": COVARIANCE[1] / np.sqrt(VARIANCE[1] * Z_VARIANCE[1])},
}


def simulate(n_subjects, seed):
    return make_informative_counts(n_subjects, trend=np.zeros_like, updates_per_unit=1, random_state=seed)


def summary(name, X, y):
    if name != "moments":
        return clone(MODELS[name]).fit(X, y).summary()
    model = clone(MODELS[name]).fit(X, pd.DataFrame({"y": y, "z": X["z"].where(~np.isnan(y))}))
    treated = pd.DataFrame({"id": [0], "time": 0, "x": 1})
    return pd.concat([model.summary(), model.correlation_summary(treated).loc[0]])


def one_sample(seed):
    X, y = simulate(300, seed)
    return {name: summary(name, X, y) for name in TRUTH}


def jackknife_ratios():
    X, y = simulate(300, 0)

    def without(subject):
        kept = X["id"] != subject + 1
        return {name: summary(name, X[kept], y[kept])["coef"] for name in MODELS}

    refits, rows = repeat(without, 300), {}
    for name in MODELS:
        ratio = summary(name, X, y)["se"] / np.sqrt(299 * np.var([refit[name] for refit in refits], axis=0))
        rows[name] = {"lowest": ratio.min(), "highest": ratio.max()}
    return pd.DataFrame(rows).T.rename_axis("model")


def p_values(seed):
    X, y = simulate(100, seed)
    return (
        clone(MODELS["visit rates"]).fit(X, y).check_fit(X, y, n_simulations=39, random_state=seed)["p_value"]
    )


if __name__ == "__main__":
    with command_line(__doc__, samples=1000) as samples:
        results = repeat(one_sample, samples)
        tables = {name: performance([result[name] for result in results], TRUTH[name]) for name in TRUTH}
        print_table("Bias and coverage", pd.concat(tables, names=["model", "term"]))
        print_table("Each error over the jackknife's", jackknife_ratios())
        rejected = 100 * (pd.concat(repeat(p_values, samples // 2), axis=1) <= 0.05).mean(axis=1)
        print_table("Checks of a true model that reject at 5%", rejected.to_frame("percent"), digits=1)
