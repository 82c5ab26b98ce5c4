"""Descriptions of how markers move. They hold settings only; `TrajectoryModel` fits them."""

from collections.abc import Hashable, Mapping
from typing import Any

from sklearn.base import BaseEstimator

from visitwise._base.estimator import VisitEstimator
from visitwise._numerics.markers.gaussian.kalman import REPLACE_ALL, REPLACE_FIRST, REPLACE_NONE
from visitwise._numerics.markers.gaussian.state_space import StateSpace
from visitwise._tables.formula import Terms
from visitwise._tables.messages import check_option


class Process(BaseEstimator):
    """A process's settings, with `get_params` so that a search can vary them."""

    mean: Terms

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.get_params() == other.get_params()

    def __hash__(self) -> int:
        return hash(type(self))

    def _state_space(self, n_markers: int, n_terms: int, time_scale: float) -> StateSpace:
        raise NotImplementedError


class Brownian(Process):
    """Markers wander around their mean, with a covariance that grows with the time since the last visit.

    The covariance at a subject's first visit is free. After a gap, the change has covariance Σ · gap.

    Parameters
    ----------
    mean : str or list of str, optional
        The terms of each marker's mean. By default, time and the model's covariates.
    noise : bool, default=True
        Whether measurements carry independent errors. Without them, lab error is taken for diffusion.
    clock : {"linear", "log"}, default="linear"
        With "log", the covariance is Σ · log(1 + gap). That depends on the unit of time: it is the only
        setting whose predictions change when days become hours.
    condition_on_first : bool, default=False
        Take each marker's first measurement as given, and model only what follows it.

    Examples
    --------
    >>> from visitwise import Brownian
    >>> Brownian().set_params(noise=False, condition_on_first=True)
    Brownian(condition_on_first=True, noise=False)
    """

    def __init__(
        self,
        mean: Terms = None,
        *,
        noise: bool = True,
        clock: str = "linear",
        condition_on_first: bool = False,
    ) -> None:
        self.mean = mean
        self.noise = noise
        self.clock = clock
        self.condition_on_first = condition_on_first

    def _state_space(self, n_markers: int, n_terms: int, time_scale: float) -> StateSpace:
        check_option("clock", self.clock, ["linear", "log"])
        return StateSpace(
            n_markers,
            n_terms,
            diffuses=True,
            noisy=_flag(self, "noise"),
            replace=REPLACE_FIRST if _flag(self, "condition_on_first") else REPLACE_NONE,
            log_unit=time_scale if self.clock == "log" else 0.0,
        )


class OrnsteinUhlenbeck(Process):
    """Markers wander and are pulled back, each at its own rate, to the subject's own level.

    Parameters
    ----------
    mean : str or list of str, optional
        The terms of each marker's mean. By default, time and the model's covariates.
    noise : bool, default=True
        Whether measurements carry independent errors.
    random_effects : {"intercept", "slope", None}, default="intercept"
        What a subject reverts to: the mean plus their own level, plus their own level and trend, or
        the mean itself.
    condition_on_first : bool, default=False
        Take each marker's first measurement as given, instead of as a draw from the stationary distribution.

    Examples
    --------
    >>> from visitwise import OrnsteinUhlenbeck
    >>> OrnsteinUhlenbeck("bs(time, df=4) + age", random_effects=None).get_params()["noise"]
    True
    """

    def __init__(
        self,
        mean: Terms = None,
        *,
        noise: bool = True,
        random_effects: str | None = "intercept",
        condition_on_first: bool = False,
    ) -> None:
        self.mean = mean
        self.noise = noise
        self.random_effects = random_effects
        self.condition_on_first = condition_on_first

    def _state_space(self, n_markers: int, n_terms: int, time_scale: float) -> StateSpace:
        kinds = [None, "intercept", "slope"]
        check_option("random_effects", self.random_effects, kinds)
        return StateSpace(
            n_markers,
            n_terms,
            n_blocks=1 + kinds.index(self.random_effects),
            slope=self.random_effects == "slope",
            diffuses=True,
            reverts=True,
            noisy=_flag(self, "noise"),
            replace=REPLACE_FIRST if _flag(self, "condition_on_first") else REPLACE_NONE,
        )


class LinearMixed(Process):
    """Each subject's markers follow straight lines around the mean, seen through measurement noise.

    All intercepts and slopes may be correlated. This is the usual choice in joint models.

    Parameters
    ----------
    mean : str or list of str, optional
        The terms of each marker's mean. By default, time and the model's covariates.

    Examples
    --------
    >>> from visitwise import LinearMixed
    >>> LinearMixed("time * sex")
    LinearMixed(mean='time * sex')
    """

    def __init__(self, mean: Terms = None) -> None:
        self.mean = mean

    def _state_space(self, n_markers: int, n_terms: int, time_scale: float) -> StateSpace:
        return StateSpace(n_markers, n_terms, n_blocks=2, slope=True, noisy=True)


class MultiScale(Process):
    """Markers of any kind move on several time scales, and inform each other.

    A marker is linked to a normal score. That is its mean, plus the subject's own level, plus components that revert
    to zero at their own rates, plus noise. It suits real records: dozens of markers that are skewed, bounded, binary
    or ordered, with outliers. Booleans, ordered categoricals and labels with two values are markers as they are, and
    count from 0 in their order.

    Parameters
    ----------
    mean : str or list of str, optional
        The terms of each normal score's mean. By default, time and the model's covariates.
    n_scales : int, default=2
        The number of mean-reverting components of each marker.
    link : {"auto", "identity", "rank", "ordinal"} or dict, default="auto"
        "identity" takes a marker as normal. "rank" learns a monotone map to a normal scale, and trusts a surprising
        value less. "ordinal" learns thresholds on that scale, for binary and ordered markers and small counts. "auto"
        is "ordinal" for labels and for at most ten distinct values, and else "rank". A dict gives links by marker.
    limits : dict, optional
        From marker to ``(low, high)``, either of which may be None. A value at or beyond a limit means "at most" or
        "at least" that, as with a detection limit.
    correlated : bool, default=True
        Whether markers inform each other. More than twelve do so within blocks of up to twelve.

    Examples
    --------
    >>> from visitwise import MultiScale, TrajectoryModel
    >>> from visitwise.datasets import load_pbc
    >>> X, _ = load_pbc(return_X_y=True)
    >>> model = TrajectoryModel(["platelet", "ascites"], process=MultiScale()).fit(X)
    >>> model.links_
    {'platelet': 'rank', 'ascites': 'ordinal'}
    """

    def __init__(
        self,
        mean: Terms = None,
        *,
        n_scales: int = 2,
        link: str | Mapping[Hashable, str] = "auto",
        limits: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
        correlated: bool = True,
    ) -> None:
        self.mean = mean
        self.n_scales = n_scales
        self.link = link
        self.limits = limits
        self.correlated = correlated


class CarryForward(Process):
    """Each marker keeps its last value, with no variance; before the first it has its training mean.

    This is the usual baseline. It has no likelihood, so its log-likelihood is minus infinity.

    Examples
    --------
    >>> from visitwise import CarryForward
    >>> CarryForward().get_params()
    {}
    """

    mean = ()

    def _state_space(self, n_markers: int, n_terms: int, time_scale: float) -> StateSpace:
        return StateSpace(n_markers, n_terms, replace=REPLACE_ALL)


class ProcessEstimator(VisitEstimator):
    """An estimator with markers, covariates and a `process`, which is `Brownian()` when None."""

    markers: Any
    covariates: Terms
    process: Process | None

    def set_params(self, **params: Any) -> Any:
        """Set parameters; ``process__*`` makes the default process if there is none.

        Parameters
        ----------
        **params : dict
            The new values, by name.
        """
        if params.get("process", getattr(self, "process", "none to make")) is None and any(
            k.startswith("process__") for k in params
        ):
            params["process"] = Brownian()
        return super().set_params(**params)


def _flag(process: Process, name: str) -> bool:
    check_option(name, getattr(process, name), [True, False])
    return bool(getattr(process, name))
