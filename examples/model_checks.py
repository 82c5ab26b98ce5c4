"""
Checking trajectories and risks
===============================

Check the markers' model by its residuals, and the risks by their discrimination and
calibration out of fold.
"""

import matplotlib.pyplot as plt

from visitwise import CarryForward, LandmarkSurvivalPredictor
from visitwise.datasets import load_pbc
from visitwise.metrics import subject_outcomes
from visitwise.model_selection import cross_val_predict_risk
from visitwise.plots import (
    LandmarkCalibrationDisplay,
    LandmarkRocDisplay,
    LandmarkScoreDisplay,
    TrajectoryResidualDisplay,
)

X, y = load_pbc(return_X_y=True)
X.attrs["units"] = {"time": "years"}
settings = {"markers": ["log_bili", "albumin"], "covariates": "age", "horizon": 2}
model = LandmarkSurvivalPredictor(**settings).fit(X, y)

# %%
# If the process fits, the standardised residuals are standard normal, with no trend.
TrajectoryResidualDisplay.from_estimator(model, X)

# %%
# Both models are scored on subjects that they have not seen, at each of five landmarks.
last_value = LandmarkSurvivalPredictor(**settings, process=CarryForward())
windows = {"landmarks": [1, 2, 3, 4, 5], "horizon": 2}
risks = {
    "Trajectories": cross_val_predict_risk(model, X, y, **windows),
    "Last value": cross_val_predict_risk(last_value, X, y, **windows),
}
LandmarkScoreDisplay.from_predictions(risks, X, y, horizon=2, metric="auc")

# %%
# At year 3, the ROC curve shows how well the risks rank patients, and the calibration
# curve whether their size is right.
outcomes, risk = subject_outcomes(X, y), risks["Trajectories"][3]
window = {"landmark": 3, "horizon": 2}
_, (left, right) = plt.subplots(ncols=2, figsize=(10, 5.5), layout="constrained")
LandmarkRocDisplay.from_predictions(outcomes, risk, **window, ax=left)
LandmarkCalibrationDisplay.from_predictions(outcomes, risk, **window, ax=right)
plt.show()
