"""Multi-objective optimization by conformational space annealing, in JAX."""

from mocsa_jax import indicators, plots, problems
from mocsa_jax.config import Config, Stop
from mocsa_jax.model.kinds import Binary, Choice, Integer, Permutation, Real, Unbounded
from mocsa_jax.model.problem import Problem
from mocsa_jax.results.result import Batch, Result
from mocsa_jax.run.minimize import minimize, minimize_batch
from mocsa_jax.run.pure import front_of, init, solve, step
from mocsa_jax.run.refine import refine
from mocsa_jax.run.search import Search
from mocsa_jax.version import __version__

__all__ = [
    "Batch",
    "Binary",
    "Choice",
    "Config",
    "Integer",
    "Permutation",
    "Problem",
    "Real",
    "Result",
    "Search",
    "Stop",
    "Unbounded",
    "__version__",
    "front_of",
    "indicators",
    "init",
    "minimize",
    "minimize_batch",
    "plots",
    "problems",
    "refine",
    "solve",
    "step",
]
