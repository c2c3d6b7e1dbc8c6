"""Pictures of fronts and of their progress. matplotlib is imported when one is first drawn."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax import indicators
from mocsa_jax.tools import checks, pareto
from mocsa_jax.tools.compression import Compression, with_logarithms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from mpl_toolkits.mplot3d import Axes3D

__all__ = ["convergence", "fronts"]

# A result, a front or an array (k, m), known by its attributes since `results` imports this module.
_Drawn: TypeAlias = Any

_MOST_TRUE_LINES = 200  # In parallel coordinates. More would make one grey block.
_LINEAR_BELOW = 1e-4  # On the log axis of progress, which must be able to show 0.
_MARKERS = "ox^s+Dv"
_TRUE_FRONT = "0.72"


class _Axes(NamedTuple):
    """What each of m objectives is drawn on.

    Attributes:
        scales: logarithmic for the `log_objectives`.
        ends: (2, m) the least and the greatest value that is drawn.
    """

    names: Sequence[str]
    scales: Compression
    ends: np.ndarray

    @classmethod
    def of(cls, results: list[_Drawn], names: Sequence[str], everything: np.ndarray) -> "_Axes":
        logarithmic = np.zeros(len(names), bool)
        for result in results:
            if hasattr(result, "schema") and result.schema.logarithmic:
                logarithmic |= result.schema.logarithmic
        scales = with_logarithms(
            Compression.none(len(names)),
            everything,
            np.isfinite(everything).all(axis=1),
            logarithmic.tolist(),
        )
        ends = everything.min(axis=0, initial=np.inf), everything.max(axis=0, initial=-np.inf)
        return cls(names, scales, np.array(ends))

    def heights(self, f: np.ndarray) -> np.ndarray:
        """(k, m) the places of f (k, m) between the ends, from 0 to 1."""
        ends = self.scales.of(self.ends)
        return (self.scales.of(f) - ends[0]) / pareto.ranges(ends)


def fronts(
    results: _Drawn | Iterable[_Drawn],
    ax: "Axes | None" = None,
    *,
    labels: Iterable[str] | None = None,
    true_front: ArrayLike | None = None,
) -> "Axes":
    """Overlay fronts: a scatter for 2 or 3 objectives, parallel coordinates for any other number.

    The front of a noisy problem has bars of one standard error. An objective that is among the
    `log_objectives` of any result gets a logarithmic axis.

    Args:
        results: a list of results, fronts or arrays (k, m).
        ax: where to draw. Three objectives get a scatter on 3D axes, and parallel coordinates on
            flat ones. By default a new pyplot figure.
        labels: a name for each result, for the legend.
        true_front: (j, m) points to draw beneath, in grey.
    """
    results = _listed(results)
    sets = [np.asarray(getattr(result, "f", result), dtype=float) for result in results]
    truth = [] if true_front is None else [np.asarray(true_front, dtype=float)]
    shapes = [f.shape for f in sets + truth]
    if any(len(shape) != 2 or shape[1] != shapes[0][-1] for shape in shapes):
        raise ValueError(f"results and true_front must all have shape (k, m), got {shapes}")
    m = shapes[0][1]
    names = getattr(results[0], "objective_names", [f"f{index + 1}" for index in range(m)])
    ax = _new_axes("3d" if m == 3 else None) if ax is None else ax
    if ax.name == "3d" and m != 3:
        raise ValueError(f"ax is 3D, but there are {m} objectives; pass flat axes")
    draw = _scatter if m == 2 or ax.name == "3d" else _parallel_coordinates
    axes = _Axes.of(results, names, np.vstack(sets + truth))
    handles = draw(ax, sets, truth, axes)
    for result, handle in zip(results, handles, strict=False):
        if getattr(result, "standard_error", None) is not None:
            _error_bars(ax, handle, result, axes, is_scatter=draw is _scatter)
    # Parallel coordinates leave no empty corner, so they keep a strip free for the legend.
    place = {} if draw is _scatter else {"loc": "upper center", "ncols": 4, "fontsize": "small"}
    _legend(ax, handles, labels, len(sets), ["true front"] * len(truth), **place)
    return ax


def convergence(
    results: _Drawn | Iterable[_Drawn],
    ax: "Axes | None" = None,
    *,
    labels: Iterable[str] | None = None,
    true_front: ArrayLike | None = None,
) -> "Axes":
    """Progress by generation, for a result or a list of them.

    For runs with `Config(keep_fronts=True)` this is the scaled IGD+ against `true_front`, or
    against the final archives. Otherwise it is how far the best value of each objective was from
    its final best, as a share of the front's range, summed over the objectives.
    """
    results = _listed(results)
    kept = all("front" in result.history for result in results)
    if true_front is not None and not kept:
        raise ValueError("true_front needs results of runs with Config(keep_fronts=True)")
    schema = results[0].schema
    final = np.vstack([result.archive.f for result in results])
    target = np.asarray(final if true_front is None else true_front, dtype=float)
    target = target[pareto.non_dominated(schema.minimized(target))]
    on_scale = schema.scale_of(target)
    target = on_scale(target)

    def shortfall(front: np.ndarray) -> float:
        front = on_scale(front[~np.isnan(front[:, 0])])
        return indicators.igd_plus(front, target, scaled=True) if len(front) else np.nan

    ax = _new_axes(None) if ax is None else ax
    handles = []
    for result in results:
        history = result.history
        if kept:
            curve = np.array([shortfall(front) for front in history["front"]])
        else:
            gaps = abs(on_scale(history["best"]) - target.min(axis=0))
            curve = (gaps / pareto.ranges(target)).sum(axis=1)
        handles += ax.plot(history["generation"], curve)
    ax.set_yscale("symlog", linthresh=_LINEAR_BELOW)
    ax.set(xlabel="generation", ylabel="scaled IGD+" if kept else "shortfall of the best values")
    _legend(ax, handles, labels, len(results), [])
    return ax


def _listed(results: _Drawn | Iterable[_Drawn]) -> list[_Drawn]:
    alone = hasattr(results, "f") or (isinstance(results, np.ndarray) and results.ndim == 2)
    listed = [results] if alone else list(results)
    if not listed:
        raise ValueError("results is empty; pass at least one")
    return listed


def _new_axes(projection: str | None) -> "Axes":
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def _scatter(
    ax: "Axes", sets: list[np.ndarray], truth: list[np.ndarray], axes: _Axes
) -> list["Line2D"]:
    beneath = [ax.plot(*f.T, ".", color=_TRUE_FRONT, markersize=2, zorder=1)[0] for f in truth]
    style: dict[str, Any] = {"linestyle": "", "markersize": 5, "fillstyle": "none", "zorder": 3}
    handles = [
        ax.plot(*f.T, marker=_MARKERS[index % len(_MARKERS)], **style)[0]
        for index, f in enumerate(sets)
    ]
    for axis, name, inverse_width, least in zip(
        "xyz", axes.names, axes.scales.inverse_width, axes.ends[0], strict=False
    ):
        getattr(ax, f"set_{axis}label")(name, parse_math=False)
        if inverse_width > 0 and least > 0:
            getattr(ax, f"set_{axis}scale")("log")
        elif inverse_width > 0:  # A value that rounding took to 0 or below must show too.
            getattr(ax, f"set_{axis}scale")("symlog", linthresh=1 / inverse_width)
    if ax.name == "3d":
        _face_the_front(cast("Axes3D", ax))
    return handles + beneath


def _error_bars(ax: "Axes", handle: "Line2D", front: _Drawn, axes: _Axes, is_scatter: bool) -> None:
    """One standard error to each side."""
    f, errors = front.f, front.standard_error
    style: dict[str, Any] = {"fmt": "none", "ecolor": handle.get_color(), "elinewidth": 0.7}
    if is_scatter:
        for axis, column, error in zip("xyz", f.T, errors.T, strict=False):
            style |= {axis: column, f"{axis}err": error}
        ax.errorbar(**style)
        return
    places = np.tile(np.arange(f.shape[1]), len(f))
    heights = axes.heights(f)
    lengths = axes.heights(f + errors) - heights
    ax.errorbar(places, heights.ravel(), yerr=lengths.ravel(), capsize=3, **style)


def _face_the_front(ax: "Axes3D") -> None:
    """Look at the origin from behind the front, with room for the labels."""
    ax.view_init(elev=25, azim=35)
    ax.set_box_aspect(None, zoom=0.88)


def _parallel_coordinates(
    ax: "Axes", sets: list[np.ndarray], truth: list[np.ndarray], axes: _Axes
) -> list["Line2D"]:
    def lines(f: np.ndarray, **style: Any) -> "Line2D":
        # One line broken by NaN draws faster than many, and takes one colour of the cycle.
        heights = np.column_stack([axes.heights(f), np.full(len(f), np.nan)])
        places = np.tile(np.append(np.arange(len(axes.names)), np.nan), len(f))
        return ax.plot(places, heights.ravel(), marker=".", markersize=3, **style)[0]

    beneath = [
        lines(pareto.thin(f, _MOST_TRUE_LINES), color=_TRUE_FRONT, linewidth=0.3) for f in truth
    ]
    handles = [lines(f, linewidth=0.8, alpha=0.7) for f in sets]
    _draw_axes(ax, axes.names, *axes.ends)
    return handles + beneath


def _draw_axes(ax: "Axes", names: Sequence[str], lows: np.ndarray, highs: np.ndarray) -> None:
    """An upright axis of height 1 for each objective, with its range at its ends."""
    for index, (low, high) in enumerate(zip(lows, highs, strict=True)):
        ax.vlines(index, 0, 1, color="0.3", linewidth=0.8)
        ax.text(index, -0.02, f"{low:.4g}", ha="center", va="top", fontsize="small")
        ax.text(index, 1.02, f"{high:.4g}", ha="center", va="bottom", fontsize="small")
    ax.set_xticks(range(len(names)), names, parse_math=False)
    ax.set(yticks=[], ylim=(-0.1, 1.2))


def _legend(
    ax: "Axes",
    handles: list["Line2D"],
    labels: Iterable[str] | None,
    count: int,
    others: list[str],
    **place: Any,
) -> None:
    texts = [] if labels is None else list(checks.names("labels", labels, [""] * count))
    if texts + others:
        legend = ax.legend(handles[count - len(texts) :], [" "] * len(texts + others), **place)
        # Set afterwards, or matplotlib would hide a label that starts with an underscore.
        for text, label in zip(legend.get_texts(), texts + others, strict=True):
            text.set(text=label, parse_math=False)
