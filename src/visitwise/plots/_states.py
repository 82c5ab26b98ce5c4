"""One subject's chance of each state over a window."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from visitwise._tables.units import units_of
from visitwise.plots._axes import as_typed, color, get_axes, makes_room, with_unit
from visitwise.plots._patient import subject_history
from visitwise.survival._prediction.predictor import Predictor
from visitwise.survival.states._forecasts import follow, state_hazard


class StateProbabilityDisplay:
    """One subject's probability of each state from a landmark to the horizon, stacked.

    Make one with `from_estimator`.

    Parameters
    ----------
    probabilities : DataFrame
        Indexed by time, with a column for each state.
    name : str, optional
        The title.

    Attributes
    ----------
    ax_, figure_
        The matplotlib axes and their figure.

    Examples
    --------
    >>> import pandas as pd
    >>> from visitwise.plots import StateProbabilityDisplay
    >>> probabilities = pd.DataFrame({"well": [1, 0.7], "ill": [0, 0.2], "dead": [0, 0.1]}, index=[3, 5])
    >>> len(StateProbabilityDisplay(probabilities).plot().ax_.collections)
    3
    """

    def __init__(self, probabilities: pd.DataFrame, *, name: str | None = None) -> None:
        self.probabilities = probabilities
        self.name = name

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax` or on new axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        """
        ax, table = get_axes(ax), self.probabilities
        colors = [color(k) for k in range(table.shape[1])]
        areas = ax.stackplot(table.index, table.to_numpy().T, colors=colors, edgecolor="white", linewidth=0.8)
        clock = table.index.name or "time"
        ax.set(xlabel=with_unit(clock, units_of(table).get(clock)), ylabel="Probability", ylim=(0, 1))
        ax.margins(x=0)
        # The legend is in the order of the stack, so that it can be read without the colours.
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
        legend = ax.legend(
            areas[::-1], ["?"] * len(areas), **beside if makes_room(ax) else {"loc": "lower left"}
        )
        for text, (state, share) in zip(legend.get_texts(), table.iloc[-1, ::-1].items(), strict=True):
            text.set_text(f"{state}: {share:.0%}")
        as_typed(ax.set_title(self.name), ax.xaxis.label, *legend.get_texts())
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
        horizon: float | None = None,
        name: str | None = None,
        ax: Any = None,
    ) -> Self:
        """Draw what a fitted predictor expects for one subject from a landmark on.

        Parameters
        ----------
        estimator : fitted estimator
            A `MultiStatePredictor`, alone or in a Pipeline or a search.
        X, subject, landmark, horizon
            As in `PatientDisplay.from_estimator`.
        name : str, optional
            The title. By default the id.
        ax : Axes, optional
        """
        states = state_hazard(Predictor.unwrap(estimator)).states
        predictor, rows, subject, landmark = subject_history(estimator, X, subject, landmark)
        record, ahead = predictor.fitted, np.linspace(0, predictor.read_horizon(horizon, X), 129)
        query = predictor.at_landmark(predictor.query, rows, landmark=landmark)
        if len(query.row) == 0:
            raise ValueError(
                f"Subject {subject!r} has not entered, or has no known state, by the landmark {landmark:g}."
            )
        index = pd.Index(landmark + ahead, name=record.time_col)
        probabilities = pd.DataFrame(follow(predictor, query, ahead).probability[0], index, states)
        probabilities.attrs["units"] = record.units | units_of(X)
        return cls(probabilities, name=name or f"{record.id_col} {subject}").plot(ax)
