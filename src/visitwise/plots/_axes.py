"""Axes to draw on. matplotlib is an extra, so it is imported only here and only when needed."""

from typing import Any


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
    if n_panels is None:
        return plt.subplots(layout="constrained", **layout)[1]
    if "ncols" not in layout:
        layout = {"nrows": n_panels, "figsize": (7, 1 + 1.9 * n_panels), **layout}
    return list(plt.subplots(layout="constrained", squeeze=False, **layout)[1].flat)


def with_unit(name: Any, unit: str | None) -> str:
    """Write an axis label, with the unit if that is known and the name does not hold it."""
    return f"{name} ({unit})" if unit and unit.casefold() not in str(name).casefold() else str(name)


def as_typed(*texts: Any) -> None:
    """Draw texts that hold users' names as they were typed: matplotlib reads what is between dollars as mathematics."""
    for text in texts:
        if "$" in text.get_text():
            text.set_parse_math(False)


def show_legend(ax: Any, *named: Any, **options: Any) -> None:
    """Draw a legend with its labels as typed. The `named` artists are in it even if their label starts with _."""
    for artist in named:
        artist.visitwise_named = True
    shown = ax.get_legend_handles_labels()[0]
    handles = [line for line in ax.lines if line in shown or hasattr(line, "visitwise_named")]
    handles += [handle for handle in shown if handle not in handles]
    handles += [bars for bars in ax.containers if hasattr(bars, "visitwise_named") and bars not in handles]
    legend = ax.legend(handles, ["?"] * len(handles), **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)
