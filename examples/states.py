"""
Moving between states
=====================

Predict whether a patient will be free of edema, have it, have had a transplant or
have died, at any time in the next three years.
"""

import matplotlib.pyplot as plt

from visitwise import MultiStatePredictor
from visitwise.datasets import load_pbc
from visitwise.plots import StateProbabilityDisplay

# %%
# The living states are a column of X. The final ones are y's events: here ``event_1``
# is a transplant and ``event_2`` is death. Edema is seen only at visits, so what is
# predicted is its diagnosis.
X, y = load_pbc(return_X_y=True, competing=True)
X.attrs["units"] = {"time": "years"}
X["state"] = X["edema"].gt(0).map({False: "no edema", True: "edema"})

model = MultiStatePredictor(["log_bili", "albumin"], state_col="state", horizon=3)
print(model.fit(X, y).transitions_)

# %%
# Each patient who is at risk at year 5 gets the chance of each state at year 8.
print(model.predict_states(X, y=y, landmark=5).head().round(2))

# %%
# One patient's chances over those three years.
StateProbabilityDisplay.from_estimator(model, X, subject=11, landmark=5)
plt.show()
