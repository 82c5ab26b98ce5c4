"""The shared frailty, tilts, treatment weights, and visit terms that move with time in each subject's own way."""

import numpy as np
from _case import Case
from cases_informative_visits import FORMULA, OPTIONS, make

from visitwise import IntensityWeightedGLM, SharedFrailtyRegressor, VisitIntensityModel


def frailty(X, y):
    return SharedFrailtyRegressor(FORMULA, visit_formula=FORMULA, end_of_followup=10).fit(X, y).summary()


def glm(**options):
    model = IntensityWeightedGLM("treated + time", family="poisson", **OPTIONS, **options)
    return lambda X, y: model.fit(X, y).summary()


def visits(term):
    model = VisitIntensityModel(f"treated + age + lag(y) + {term}", end_of_followup=10)
    return lambda X, y: model.fit(X, y).summary()


CASES = [
    Case("SharedFrailtyRegressor", make, frailty, 5_000, max_seconds=0.5),
    Case("IntensityWeightedGLM, outcome tilt", make, glm(outcome_tilt=np.log(2) / 5), 5_000, max_seconds=0.5),
    Case(
        "IntensityWeightedGLM, treatment weights",
        make,
        glm(treatment_col="treated", treatment_formula="age"),
        5_000,
        max_seconds=0.5,
    ),
    Case("VisitIntensityModel, age by time", make, visits("age:time"), 5_000, max_seconds=0.5),
    Case(
        "VisitIntensityModel, time since the last visit",
        make,
        visits("I(time - lag(time))"),
        5_000,
        max_seconds=0.5,
    ),
    Case("VisitIntensityModel, log time since the last visit", make, visits("log(time - lag(time))"), 2_000),
]
