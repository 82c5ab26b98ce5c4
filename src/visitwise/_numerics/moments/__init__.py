"""`MomentRegressor`'s estimating equations and survival model."""
