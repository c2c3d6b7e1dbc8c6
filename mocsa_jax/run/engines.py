"""Advancing groups of seeds by a chunk. Their states stay on the devices in between."""

import operator
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from mocsa_jax.core.state import Info, State, blank_info
from mocsa_jax.run import hosts
from mocsa_jax.run.chunk import LONGEST, Shared, Work, schedule
from mocsa_jax.run.plan import Plan
from mocsa_jax.run.programs import SHARE, Programs, merged


class Engine:
    """A group is a `State` with a first axis of `plan.group_size`, on the devices or in NumPy.

    Args:
        memory: the bytes of one device.
    """

    def __init__(
        self,
        plan: Plan,
        programs: Programs,
        args: Any,
        memory: float,
        team: hosts.Team,
    ) -> None:
        self.plan, self.programs, self.memory, self.team = plan, programs, memory, team
        self.whole, self.split = plan.sharding(by_seed=False), plan.sharding(by_seed=True)
        leaves = jax.tree.leaves(args)
        self.args = plan.args_tree.unflatten(
            leaf if kind.sharding else hosts.place(leaf, self.whole)
            for leaf, kind in zip(leaves, plan.args_types, strict=True)
        )
        self.counts = hosts.place(list(np.arange(LONGEST + 1, dtype=np.int32)), self.whole)
        rows = blank_info(plan.model, plan.config, LONGEST)
        rows = jax.tree.map(lambda a: np.broadcast_to(a, (plan.group_size, *a.shape)), rows)
        self.no_rows = hosts.place(rows, self.split)

    def groups(self, states: State, indices: np.ndarray) -> tuple[State, ...]:
        """The last is filled up with copies."""
        size = self.plan.group_size
        parts = np.pad(indices, (0, -len(indices) % size), "edge").reshape(-1, size)
        return tuple(jax.tree.map(operator.itemgetter(part), states) for part in parts)

    def fetch(self, groups: Sequence[Any], seeds: int) -> Any:
        """Any arrays of the groups, joined in NumPy for the first `seeds`."""
        found = [self.team.collect(group, self.split) for group in groups]
        return jax.tree.map(lambda *a: (np.concatenate(a) if a[1:] else a[0])[:seeds], *found)

    def advance(
        self, groups: Sequence[State], given: Any, first: int, count: int, starting: bool
    ) -> tuple[tuple[State, ...], list[Info]]:
        """Run `count` generations from `first` on. Returns the groups and their rows of Info."""
        given = hosts.place(given, self.whole)
        steps = list(schedule(self.programs.compiled, self.plan.config, first, count, starting))
        # The states before the chunk are kept too, in case of an interrupt.
        held = 2 * len(groups) * sum(leaf.nbytes for leaf in jax.tree.leaves(groups[0]))
        on_cpu = self.plan.devices[0].platform == "cpu"
        stay = on_cpu or held / self.plan.shards < (1 - SHARE) * self.memory / 2

        def run(state: State) -> tuple[State, Info]:
            # A new thread does not inherit the precision.
            with jax.enable_x64(self.plan.dtype == np.float64), self.team.together():
                work = Work(state, None, self.no_rows)
                if self.team.shared or self.plan.staged:
                    work = hosts.place(work, self.split)
                for name, length in steps:
                    work = self._run(name, Shared(self.args, given, self.counts[length]), work)
                if self.team.shared or len(groups) > 1:  # Else fetching the rows is the one wait.
                    jax.block_until_ready(work.rows.cutoff)
            return work.state if stay else self.team.collect(work.state, self.split), work.rows

        threads = self._threads(len(groups)) if on_cpu else 1
        if threads == 1:
            states, rows = zip(*map(run, groups), strict=True)
        else:
            with ThreadPoolExecutor(threads) as pool:
                states, rows = zip(*pool.map(run, groups), strict=True)
        return states, list(rows)

    def _run(self, name: str, shared: Shared, work: Work) -> Work:
        work = work._replace(trials=None) if name in ("scout", "propose") else work
        return merged(work, self.programs.compiled[name](shared, work))

    def _threads(self, groups: int) -> int:
        if len(self.plan.devices) > 1 or self.plan.mesh:
            return 1
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # One thread must stay free for their LAPACK calls; see `dense.MOST_WORK`.
        cores = (cores or 1) - any(f.uses_lapack for f in self.plan.model.functions)
        return max(int(min(cores, groups, SHARE * self.memory / self.programs.memory)), 1)
