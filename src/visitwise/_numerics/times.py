"""Times that differ by rounding alone are the same time."""

# Times that agree to this share of their size are the same time, written with other rounding.
_ROUNDING = 1e-12


def time_slack(horizon: float, magnitude: float) -> float:
    """Bound the rounding error of sums and differences of times, so that ties survive a change of unit."""
    return _ROUNDING * max(abs(magnitude), horizon)


def window_end(landmark: float, horizon: float) -> float:
    """Give the last time inside a window, so that rounding in the sum cannot push a time on it outside."""
    return landmark + horizon + time_slack(horizon, landmark)
