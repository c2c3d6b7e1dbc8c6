"""The list of data sets of a batch, one for each run."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import jax
import numpy as np

from mocsa_jax.arrays import PyTree
from mocsa_jax.jax_modes import own_work
from mocsa_jax.model import containers, data
from mocsa_jax.model.definition import Problem, model_of, traced_args


@own_work()
def checked(problem: Problem, args: Iterable[PyTree]) -> list[PyTree]:
    """The data sets; for a JAX problem as compiled code takes them, and all of one type."""
    is_record = isinstance(args, Mapping) or hasattr(args, "_fields") or hasattr(args, "columns")
    if is_record or isinstance(args, str | set) or not np.iterable(args):
        raise TypeError(
            f"args must be a list of data sets, one for each run, got {type(args).__name__}. To "
            "give all runs the same data, use problem.with_args"
        )
    if problem.args is None:
        raise ValueError("args needs a problem that takes data: build it with Problem(args=...)")
    listed = list(args)
    if not listed:
        raise ValueError("args must hold at least one data set, got none")
    for index, each in enumerate(listed):
        if each is None:
            raise ValueError(f"args[{index}] is None; each run needs its data")
    if model_of(problem).is_black_box:
        return listed

    converted = [data.traceable(each, f"args[{index}]") for index, each in enumerate(listed)]
    _check_shapes(converted, traced_args(problem))
    converted = _of_one_type(converted)
    for index, each in enumerate(converted):
        data.check_precision(each, f"args[{index}]")
    return converted


@own_work()
def first_equals(data_sets: list[PyTree]) -> list[int]:
    """For each data set, the index of the first that is the same."""
    first: dict[Hashable, int] = {}
    return [first.setdefault(_content(each), index) for index, each in enumerate(data_sets)]


def _content(data_set: PyTree) -> Hashable:
    """Arrays and text count by their values, and any other object by its identity."""
    leaves, tree = jax.tree.flatten(containers.with_ordered_keys(data_set))
    parts: list[Hashable] = []
    for leaf in leaves:
        is_array = isinstance(leaf, np.ndarray) and not leaf.dtype.hasobject
        is_plain = is_array or np.isscalar(leaf) or isinstance(leaf, jax.Array)
        parts.append(data.digest(leaf) if is_plain else id(leaf))
    return tree, tuple(parts)


def _check_shapes(data_sets: list[PyTree], stated: PyTree) -> None:
    """All must be like the problem's own `stated` data or, if none is, like the first."""
    name, like = "args[0]", data_sets[0]
    if any(_difference(each, stated) is None for each in data_sets):
        name, like = "the problem's own args", stated
    for index, each in enumerate(data_sets):
        if difference := _difference(each, like):
            raise ValueError(
                f"args[{index}]{difference} as in {name}. One program solves all data sets, so "
                "pad them to one shape, or make a call for each shape"
            )


def _difference(ours: PyTree, like: PyTree) -> str | None:
    """The first way in which they differ in structure or shape, in words."""
    came, wanted = jax.tree.structure(ours), jax.tree.structure(like)
    if came != wanted:  # type: ignore[operator]
        return f" has the structure {came}, not {wanted}"
    pairs = zip(jax.tree.leaves_with_path(ours), jax.tree.leaves(like), strict=True)
    for (path, leaf), other in pairs:
        if leaf.shape != other.shape:
            return f"{jax.tree_util.keystr(path)} has the shape {leaf.shape}, not {other.shape}"
    return None


def _of_one_type(data_sets: list[PyTree]) -> list[PyTree]:
    """So that a list such as [1, 1.5, 2] holds floats alone."""
    tree = jax.tree.structure(data_sets[0])
    by_leaf = zip(*map(jax.tree.leaves, data_sets), strict=True)
    promoted = [_promoted(leaves) for leaves in by_leaf]
    return [jax.tree.unflatten(tree, [each[i] for each in promoted]) for i in range(len(data_sets))]


def _promoted(leaves: Sequence[jax.Array | np.ndarray]) -> Sequence[jax.Array | np.ndarray]:
    """The same leaf of each data set, in a type that holds them all."""
    if len({jax.typeof(leaf).dtype for leaf in leaves}) == 1:
        return leaves
    common = np.result_type(*{leaf.dtype for leaf in leaves})
    return [np.asarray(leaf, common) for leaf in leaves]
