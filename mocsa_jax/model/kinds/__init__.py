"""The kinds of variable. Each file holds a kind as users state it, and the moves that search it."""

from mocsa_jax.model.kinds.binary import Binary
from mocsa_jax.model.kinds.choice import Choice
from mocsa_jax.model.kinds.numeric import Integer, Real
from mocsa_jax.model.kinds.permutation import Permutation
from mocsa_jax.model.kinds.unbounded import Unbounded

__all__ = ["Binary", "Choice", "Integer", "Permutation", "Real", "Unbounded"]
