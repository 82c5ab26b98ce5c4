"""
Sensitivity to unexplained visits
=================================

Estimate an effect with intensity weights, and see how far it moves if visits also
follow the unseen outcome.
"""

import matplotlib.pyplot as plt
import numpy as np

from visitwise import IntensityWeightedGLM, visit_sensitivity
from visitwise.datasets import load_phenobarb
from visitwise.plots import VisitSensitivityDisplay

X, y = load_phenobarb(return_X_y=True)
model = IntensityWeightedGLM(
    "time + log(time)",
    visit_formula="lag(y)",
    end_of_followup=390,
)

# %%
# Suppose that a serum level higher by 15 at most doubles or halves the rate of blood
# draws. A tilt of 0 is the ordinary weighted fit.
limit = np.log(2) / 15
table = visit_sensitivity(model, X, y, tilts=np.linspace(-limit, limit, 9))
print(table["coef"].unstack(sort=False).round(3))
_, ax = plt.subplots(layout="constrained")
VisitSensitivityDisplay(table).plot(ax, terms="time")
plt.show()
