"""Pictures of fronts and of their progress. matplotlib is imported when one is first drawn."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from mocsa_jax import indicators
from mocsa_jax.tools import checks, pareto
from mocsa_jax.tools.compression import Compression, with_logarithms
from mocsa_jax.tools.labels import by_name, default_objective_names, of_any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from mpl_toolkits.mplot3d import Axes3D

__all__ = ["convergence", "fronts"]

# A result, a front, a log, a table or an array (k, m). It is known by its attributes, since
# `results` imports this module.
_Drawn: TypeAlias = Any

_MOST_GREY_LINES = 200  # In parallel coordinates. More would make one grey block.
_LINEAR_BELOW = 1e-4  # On the log axis of progress, which must be able to show 0.
_MARKERS = "ox^s+Dv"
# The styles of what lies beneath the results, by its name in the legend.
_GREY_POINTS: dict[str, dict[str, Any]] = {
    "true front": {"ls": "", "marker": ".", "markersize": 2, "color": "0.72", "zorder": 1},
    "infeasible": {"ls": "", "marker": "1", "markersize": 7, "color": "0.55", "zorder": 2},
}
_GREY_LINES: dict[str, dict[str, Any]] = {
    "true front": {"color": "0.72", "linewidth": 0.3},
    "infeasible": {"color": "0.55", "linewidth": 0.5, "linestyle": ":"},
}
_BEYOND_WORST = 0.1  # In ranges: where the reference of the hypervolume lies, so that ends count.


class _Points(NamedTuple):
    """The objectives (k, m) of one set, without its failed points."""

    feasible: np.ndarray
    infeasible: np.ndarray

    @classmethod
    def of(cls, argument: str, result: _Drawn, names: Sequence[str] | None) -> "_Points":
        """A table is read by the `names`, if it has any of them."""
        columns = of_any(result)
        if columns is None:
            f, violation = getattr(result, "f", result), getattr(result, "violation", 0)
        else:
            has_violation = "violation" in columns and "violation" not in (names or ())
            violation = result["violation"] if has_violation else 0
            f = by_name(argument, result, names)
        try:
            f, violation = np.asarray(f, dtype=float), np.asarray(violation, dtype=float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{argument} must hold results, or arrays or tables of objectives, got "
                f"{type(result).__name__}; of a table, select the objectives' columns"
            ) from error
        if f.ndim != 2:
            raise ValueError(f"results and true_front must all have shape (k, m), got {f.shape}")
        has_values = np.isfinite(f).all(axis=1)  # A violation of NaN is in neither set.
        return cls(f[has_values & (violation <= 0)], f[has_values & (violation > 0)])


def _objective_names(results: list[_Drawn]) -> list[str] | None:
    """Those of the first result that has any, or else the columns of the narrowest table."""
    for result in results:
        if hasattr(result, "schema"):
            return list(result.schema.objective_names)
    return min(filter(None, map(of_any, results)), key=len, default=None)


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
    `log_objectives` of any result gets a logarithmic axis. Failed points are left out, and
    infeasible ones are grey.

    Args:
        results: a list of results, fronts, logs, arrays (k, m), or tables to read by name.
        ax: where to draw. Three objectives get a scatter on 3D axes, and parallel coordinates on
            flat ones. By default a new pyplot figure.
        labels: a name for each result, for the legend.
        true_front: (j, m) points to draw beneath, in grey.
    """
    results = _listed(results)
    names = _objective_names([*results, true_front])
    sets, beneath = _sets_to_draw(results, true_front, names)
    m = sets[0].shape[1]
    ax = _new_axes("3d" if m == 3 else None) if ax is None else ax
    if ax.name == "3d" and m != 3:
        raise ValueError(f"ax is 3D, but there are {m} objectives; pass flat axes")

    draw = _scatter if m == 2 or ax.name == "3d" else _parallel_coordinates
    everything = np.vstack([*sets, *beneath.values()])
    axes = _Axes.of(results, names or default_objective_names(m), everything)
    handles = draw(ax, sets, beneath, axes)
    for result, handle in zip(results, handles, strict=False):
        if getattr(result, "standard_error", None) is not None:
            _error_bars(ax, handle, result, axes, is_scatter=draw is _scatter)
    # Parallel coordinates leave no empty corner, so they keep a strip free for the legend.
    place = {} if draw is _scatter else {"loc": "upper center", "ncols": 4, "fontsize": "small"}
    _legend(ax, handles, labels, len(sets), list(beneath), **place)
    return ax


def _sets_to_draw(
    results: list[_Drawn], true_front: ArrayLike | None, names: Sequence[str] | None
) -> tuple[list[np.ndarray], dict[str, np.ndarray]]:
    """The feasible objectives (k, m) of each result, and by name the sets that lie beneath them."""
    points = [_Points.of("results", result, names) for result in results]
    sets, beneath = [each.feasible for each in points], {}
    if true_front is not None:
        beneath["true front"] = _Points.of("true_front", true_front, names).feasible
    shapes = [f.shape for f in [*sets, *beneath.values()]]
    if any(shape[1] != shapes[0][1] for shape in shapes):
        raise ValueError(f"results and true_front must all have shape (k, m), got {shapes}")
    infeasible = np.vstack([each.infeasible for each in points])
    if len(infeasible):
        beneath["infeasible"] = infeasible
    return sets, beneath


def convergence(
    results: _Drawn | Iterable[_Drawn],
    ax: "Axes | None" = None,
    *,
    labels: Iterable[str] | None = None,
    true_front: ArrayLike | None = None,
    by: str = "igd_plus",
) -> "Axes":
    """Progress by generation, for a result or a list of them.

    For runs with `Config(keep_fronts=True)` this is the scaled IGD+ against `true_front`, or
    against the final archives. Otherwise it is how far the best value of each objective was from
    its final best, as a share of the front's range, summed over the objectives.

    Args:
        by: or "hypervolume", for runs that kept their fronts. It is drawn as a share of that of
            `true_front` or the final archives, up to a tenth of their range beyond their ends.
    """
    results, by = _listed(results), checks.choice("by", by, ["igd_plus", "hypervolume"])
    if not all(getattr(result, "history", None) for result in results):
        raise TypeError("results must come from runs, since only those have a history")
    kept = all("front" in result.history for result in results)
    if not kept and (true_front is not None or by == "hypervolume"):
        cause = "true_front" if true_front is not None else "by='hypervolume'"
        raise ValueError(f"{cause} needs results of runs with Config(keep_fronts=True)")
    schema = results[0].schema
    target = np.vstack([result.archive.f for result in results]).astype(float)
    if true_front is not None:
        target = _Points.of("true_front", true_front, schema.objective_names).feasible
    target = target[pareto.non_dominated(schema.minimized(target))]
    on_scale = schema.scale_of(target)
    target = on_scale(target)
    measure = _share_of_hypervolume(target) if by == "hypervolume" else _scaled_igd_plus(target)

    ax = _new_axes(None) if ax is None else ax
    handles = []
    for result in results:
        history = result.history
        if kept:
            curve = np.array([measure(on_scale(f[~np.isnan(f[:, 0])])) for f in history["front"]])
        else:
            gaps = abs(on_scale(history["best"]) - target.min(axis=0))
            curve = (gaps / pareto.ranges(target)).sum(axis=1)
        handles += ax.plot(history["generation"], curve)
    if by == "hypervolume":
        ax.set_ylabel("share of the hypervolume")
    else:
        ax.set_ylabel("scaled IGD+" if kept else "shortfall of the best values")
        ax.set_yscale("symlog", linthresh=_LINEAR_BELOW)
    ax.set_xlabel("generation")
    _legend(ax, handles, labels, len(results), [])
    return ax


def _scaled_igd_plus(target: np.ndarray) -> Callable[[np.ndarray], float]:
    """Of a front (k, m), against the `target` (j, m); NaN for an empty one."""
    return lambda f: indicators.igd_plus(f, target, scaled=True) if len(f) else np.nan


def _share_of_hypervolume(target: np.ndarray) -> Callable[[np.ndarray], float]:
    """That of a front (k, m) over that of the `target` (j, m)."""
    ranges = pareto.ranges(target)
    reference = target.max(axis=0) + _BEYOND_WORST * ranges

    def volume(f: np.ndarray) -> float:
        inside = f[(f < reference).all(axis=1)]
        return indicators.hypervolume(inside / ranges, reference / ranges) if len(inside) else 0

    whole = volume(target)
    return lambda f: volume(f) / whole


def _listed(results: _Drawn | Iterable[_Drawn]) -> list[_Drawn]:
    is_array = isinstance(results, np.ndarray) and results.ndim == 2
    alone = is_array or hasattr(results, "f") or hasattr(results, "columns")
    listed = [results] if alone else list(results)
    if not listed:
        raise ValueError("results is empty; pass at least one")
    return listed


def _new_axes(projection: str | None) -> "Axes":
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def _scatter(
    ax: "Axes", sets: list[np.ndarray], others: dict[str, np.ndarray], axes: _Axes
) -> list["Line2D"]:
    beneath = [ax.plot(*f.T, **_GREY_POINTS[name])[0] for name, f in others.items()]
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
    ax: "Axes", sets: list[np.ndarray], others: dict[str, np.ndarray], axes: _Axes
) -> list["Line2D"]:
    def lines(f: np.ndarray, **style: Any) -> "Line2D":
        # One line broken by NaN draws faster than many, and takes one colour of the cycle.
        heights = np.column_stack([axes.heights(f), np.full(len(f), np.nan)])
        places = np.tile(np.append(np.arange(len(axes.names)), np.nan), len(f))
        return ax.plot(places, heights.ravel(), marker=".", markersize=3, **style)[0]

    thinned = {name: pareto.thin(f, _MOST_GREY_LINES) for name, f in others.items()}
    beneath = [lines(f, **_GREY_LINES[name]) for name, f in thinned.items()]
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
