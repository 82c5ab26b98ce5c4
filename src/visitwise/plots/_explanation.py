"""Where one subject's risk comes from."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise.plots._axes import as_typed, color, get_axes
from visitwise.plots._patient import subject_history


class ExplanationDisplay:
    """One subject's risk as a waterfall: the base risk, and then each column's share. Shares are not causes.

    Make one with `from_estimator`.

    Parameters
    ----------
    shares : Series
        A row of `AutoLandmarkPredictor.explain`, which ends in the base risk.
    name : str, optional
        The title.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and their figure.

    Examples
    --------
    >>> import pandas as pd
    >>> from visitwise.plots import ExplanationDisplay
    >>> shares = pd.Series({"bilirubin": 0.2, "age": -0.03, "base risk": 0.1})
    >>> [label.get_text() for label in ExplanationDisplay(shares).plot().ax_.get_yticklabels()]
    ['base risk', 'bilirubin', 'age', 'predicted risk']
    """

    def __init__(self, shares: pd.Series, *, name: str | None = None) -> None:
        self.shares = shares
        self.name = name

    def plot(self, ax: Any = None, *, max_columns: int = 10) -> Self:
        """Draw on `ax` or on new axes. Beyond the `max_columns` largest shares, the others are added up.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        max_columns : int, default=10
            How many of the largest shares get a bar of their own.
        """
        shares = self.shares.iloc[:-1].sort_values(key=np.abs, ascending=False, kind="stable")
        if len(shares) > max_columns + 1:
            others = pd.Series({f"{len(shares) - max_columns} others": shares.iloc[max_columns:].sum()})
            shares = pd.concat([shares.iloc[:max_columns], others])
        base, ax = self.shares.iloc[-1], get_axes(ax)
        ends = base + shares.cumsum().to_numpy()
        bars = ax.barh(
            np.arange(len(shares) + 2),
            np.r_[base, shares, ends[-1]],
            left=np.r_[0, ends - shares, 0],
            color=["0.6", *np.where(shares > 0, color(3), color(0)), "0.3"],
        )
        ax.bar_label(
            bars,
            [f"{base:.3f}", *(f"{share:+.3f}" for share in shares), f"{ends[-1]:.3f}"],
            padding=3,
            fontsize="small",
        )
        ax.set_yticks(np.arange(len(shares) + 2), ["base risk", *map(str, shares.index), "predicted risk"])
        ax.set(
            xlabel="Risk within the horizon",
            xlim=(min(0, ends.min()), 1.15 * max(base, ends.max())),
            ylim=(len(shares) + 1.6, -0.6),
        )
        as_typed(ax.set_title(self.name), *(tick.label1 for tick in ax.yaxis.get_major_ticks()))
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        subject: Hashable | None = None,
        landmark: float | None = None,
        max_columns: int = 10,
        name: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw the shares of one subject's risk at a landmark.

        Parameters
        ----------
        estimator : fitted estimator
            An `AutoLandmarkPredictor`, alone or in a Pipeline or a search.
        X, subject, landmark
            As in `PatientDisplay.from_estimator`.
        max_columns : int, default=10
            How many shares get a bar of their own.
        name : str, optional
            The title. By default the id and the landmark.
        ax : Axes, optional
        """
        predictor, history, subject, landmark = subject_history(estimator, X, subject, landmark)
        model, record = predictor.final, predictor.fitted
        if not hasattr(model, "explain"):
            raise TypeError(
                f"estimator must be or end in an AutoLandmarkPredictor; got {type(model).__name__}."
            )
        unit = predictor.time_unit(X)
        when = f"{landmark:.4g} {unit}" if unit else f"{record.time_col} {landmark:.4g}"
        name = name or f"{record.id_col} {subject}, at {when}"
        return cls(model.explain(history, landmark=landmark).iloc[0], name=name).plot(
            ax, max_columns=max_columns
        )
