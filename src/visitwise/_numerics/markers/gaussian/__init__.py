"""The exact Kalman filter, its derivatives and its likelihood's maximum."""
