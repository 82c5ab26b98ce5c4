"""The settings that each preset of `AutoLandmarkPredictor` stands for."""

from dataclasses import dataclass

from visitwise._numerics.markers.multiscale.fit import MARKER_SEARCH, Search
from visitwise.survival.auto._base_learners import POOLED, SIMPLE, SMOOTH, AdditiveSettings, TreeSettings


@dataclass(frozen=True)
class Preset:
    """How the markers are filtered, and which base learners learn from them."""

    correlated: bool
    marker_search: Search
    # Whether a large stack is thinned before its features are worked out, and not only for the learners.
    thins_first: bool
    scale_by_landmark: bool
    # Features are clipped at so many standard deviations, or to their middle 99%.
    clip: float | None
    # The last gives the trees their baseline. The first's spread bounds what `undoes_dilution` restores.
    additive: tuple[AdditiveSettings, ...]
    trees: TreeSettings
    # The weights of the additive learners and then of the trees.
    with_few_events: tuple[float, ...]
    with_many_events: tuple[float, ...]
    # What an event in the second horizon after a landmark counts for.
    late_weight: float
    undoes_dilution: bool


PRESETS = {
    "standard": Preset(
        correlated=True,
        marker_search=MARKER_SEARCH,
        thins_first=False,
        scale_by_landmark=True,
        clip=None,
        additive=(SIMPLE, SMOOTH),
        trees=TreeSettings(rate=0.03, patience=80, most_leaves=12),
        with_few_events=(0.35, 0.35, 0.3),
        with_many_events=(0.05, 0.2, 0.75),
        late_weight=1.0,
        undoes_dilution=True,
    ),
    "fast": Preset(
        correlated=False,
        marker_search=Search(measurements=4000, subjects=40, unrolled=True),
        thins_first=True,
        scale_by_landmark=False,
        clip=4.0,
        additive=(POOLED,),
        trees=TreeSettings(rate=0.08, patience=25, most_leaves=31),
        with_few_events=(0.85, 0.15),
        with_many_events=(0.25, 0.75),
        late_weight=0.5,
        undoes_dilution=False,
    ),
}
