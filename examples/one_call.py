"""
A risk in one call
==================

Fit `AutoLandmarkPredictor` to markers in their raw units, and look at one patient's
risk and where it comes from.
"""

# sphinx_gallery_thumbnail_number = 2
import matplotlib.pyplot as plt

from visitwise import AutoLandmarkPredictor
from visitwise.datasets import load_pbc
from visitwise.plots import ExplanationDisplay, PatientDisplay

X, y = load_pbc(return_X_y=True)
X = X[["id", "time", "bili", "albumin", "protime", "age", "sex"]]
X.attrs["units"] = {"time": "years", "bili": "mg/dl", "albumin": "g/dl", "protime": "s"}
model = AutoLandmarkPredictor(horizon=2).fit(X, y)
print("Markers:", model.markers_, "Covariates:", model.covariates_)

# %%
# Each marker is filtered through the visits up to year 7, and forecast from there.
PatientDisplay.from_estimator(model, X, subject=11, landmark=7)

# %%
# The shares add up to the patient's risk. They describe the model, and are not causes.
ExplanationDisplay.from_estimator(model, X, subject=11, landmark=7)
plt.show()
