"""Axes to draw on, and the displays' one style. matplotlib is an extra, so it is imported only when needed."""

from typing import Any

from visitwise._tables.units import units_of

# matplotlib's default colours, and those of Okabe and Ito that replace them, which the colour-blind can tell apart.
# The blue is all but theirs already. Replacing only defaults lets a cycle that the user has set win.
_COLORS = {
    "#1f77b4": "#1f77b4",
    "#ff7f0e": "#e69f00",
    "#2ca02c": "#009e73",
    "#d62728": "#d55e00",
    "#9467bd": "#56b4e9",
    "#8c564b": "#000000",
    "#e377c2": "#cc79a7",  # last, since it is near the blue for those without red cones
}
_DASHES = ["-", (0, (5, 1.5)), (0, (1, 1)), "-.", (0, (3, 1, 1, 1, 1, 1)), (0, (9, 2)), (0, (2, 3))]
BASELINE_STYLE = {"color": "0.45", "linestyle": "--", "linewidth": 1}
GUIDE_STYLE = BASELINE_STYLE | {"linestyle": ":"}
BAND_STYLE = {"alpha": 0.15, "linewidth": 0}


def get_axes(ax: Any = None, n_panels: int | None = None, **layout: Any) -> Any:
    """Return `ax` or new axes; with `n_panels`, a list of that many, stacked unless `layout` says otherwise."""
    if ax is not None:
        if n_panels is None:
            return ax
        axes = list(ax.flat if hasattr(ax, "flat") else ax if isinstance(ax, list | tuple) else [ax])
        if len(axes) != n_panels:
            raise ValueError(
                f"This plot has {n_panels} panels, so ax must hold {n_panels} axes; got {len(axes)}."
            )
        return axes
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install it, or visitwise's 'plot' extra.") from error
    if n_panels is not None and "ncols" not in layout:
        layout = {"nrows": n_panels, "figsize": (7, 1 + 1.9 * n_panels), **layout}
    axes = list(plt.subplots(layout="constrained", squeeze=False, **layout)[1].flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes[0] if n_panels is None else axes


def color(k: int) -> str:
    """Give the colour of the kth series."""
    from matplotlib.colors import to_hex

    return _COLORS.get(to_hex(f"C{k}"), f"C{k}")


def series_style(k: int) -> dict[str, Any]:
    """Give the colour and the dashes of the kth series."""
    return {"color": color(k), "linestyle": _DASHES[k % len(_DASHES)]}


def plot_series(ax: Any, *data: Any, **style: Any) -> Any:
    """Draw the axes' next series, in colour and dashes of its own unless the user has chosen them."""
    from matplotlib.colors import to_hex

    (line,) = ax.plot(*data, **style)
    if (default := to_hex(line.get_color())) in _COLORS and style.get("color", style.get("c")) is None:
        line.set_color(_COLORS[default])
        if line.get_linestyle() == "-" and not {"linestyle", "ls"} & set(style):
            line.set_linestyle(_DASHES[list(_COLORS).index(default)])
    return line


def time_unit(estimator: Any, X: Any) -> str | None:
    """Give the unit of time of the table that reaches a fitted estimator, or else that of its training."""
    return units_of(X).get(estimator.time_col) or estimator._time_unit


def with_unit(name: Any, unit: str | None) -> str:
    """Write an axis label, with the unit if that is known and the name does not hold it."""
    return f"{name} ({unit})" if unit and unit.casefold() not in str(name).casefold() else str(name)


def as_typed(*texts: Any) -> None:
    """Draw texts that hold users' names as they were typed: matplotlib reads what is between dollars as mathematics."""
    for text in texts:
        if "$" in text.get_text():
            text.set_parse_math(False)


def makes_room(ax: Any) -> bool:
    """Whether the figure's layout would make room for a legend outside the axes, which others cut off."""
    return ax.figure.figure.get_layout_engine() is not None  # the first may be a subfigure


def show_legend(ax: Any, *named: Any, above_data: bool = False) -> None:
    """Draw a legend beneath the labelled axes, or with `above_data` inside them, in room that is added at the top.

    Its labels are as typed. The `named` artists are in it even if their label starts with _.
    """
    for artist in named:
        artist.visitwise_named = True
    shown = ax.get_legend_handles_labels()[0]
    handles = [line for line in ax.lines if line in shown or hasattr(line, "visitwise_named")]
    handles += [handle for handle in shown if handle not in handles]

    def draw(**place: Any) -> Any:
        legend = ax.legend(handles, ["?"] * len(handles), handlelength=2.5, columnspacing=1.2, **place)
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set(text=handle.get_label(), parse_math=False)
        return legend

    if not (above_data or makes_room(ax)):
        draw(loc="best", fontsize="small")
        return
    place: dict[str, Any] = {"loc": "upper left", "borderaxespad": 0, "frameon": False, "fontsize": "small"}
    if not above_data:
        from matplotlib.transforms import offset_copy

        depth = (ax.bbox.y0 - (ax.xaxis.get_tightbbox() or ax.bbox).y0) / ax.figure.dpi
        beneath = offset_copy(ax.transAxes, ax.figure, y=-depth - 0.03)
        place |= {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": beneath}
    for ncols in range(min(len(handles), 4), 0, -1):
        box = draw(ncols=ncols, **place).get_window_extent()
        if box.width <= ax.bbox.width * (1.1 if makes_room(ax) else 1):  # a layout will widen the axes
            break
    if above_data:
        low, high = ax.get_ylim()
        ax.set_ylim(low, low + (high - low) / max(1 - box.height / ax.bbox.height, 0.5), auto=None)
