"""What other libraries' learners need of their input."""

import re
from typing import Any

import pandas as pd

from visitwise._base.unwrap import innermost

_REFUSED_BY_BOOSTERS = re.compile(r"""[\[\]{}<>,:"\s]""")


def comes_from(learner: Any, *libraries: str) -> bool:
    """Whether the learner at the end of any Pipelines and searches is, or extends, a class of some libraries."""
    return any(kind.__module__.split(".")[0] in libraries for kind in type(innermost(learner)).__mro__)


def with_accepted_names(learner: Any, features: pd.DataFrame) -> pd.DataFrame:
    """Rename the columns that LightGBM and XGBoost would refuse, such as ``arm[T.b]``, for those learners alone."""
    if not comes_from(learner, "lightgbm", "xgboost"):
        return features
    # The position keeps apart two names that differ in such signs only.
    names = [
        f"{_REFUSED_BY_BOOSTERS.sub('_', name)}_{j}" if re.search(r"""[\[\]{}<,:"]""", str(name)) else name
        for j, name in enumerate(features.columns)
    ]
    return features.set_axis(names, axis=1)
