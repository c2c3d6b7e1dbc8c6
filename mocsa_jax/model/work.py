"""How much work one evaluation is, read from the function's jaxpr and so the same on any machine.

The unit is one elementwise operation. It is a rough count, meant to tell microseconds from
milliseconds. XLA's own takes a loop for a single pass, and a call of LAPACK for nothing.
"""

import math
from collections.abc import Container, Iterator

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var
from jax.interpreters.partial_eval import dce_jaxpr

CHEAP_WORK = 2e4  # Up to here an evaluation takes no longer than a few times our own work on it.

PASSES_OF_A_WHILE = 64  # Its length is not known. Adaptive solvers take about so many steps.
PRODUCTS_PER_OPERATION = 8  # Matrix kernels multiply and add so many in the time of one.
FOREIGN_CALL = 1e6  # Code outside JAX is there because it does something large.
# Below these a limited memory has a pair for each variable, and above BFGS learns too slowly.
HESSIAN_SIZES = range(11, 65)
# The Jacobian of two objectives takes about as long as so many evaluations. A larger takes longer.
EVALUATIONS_PER_JACOBIAN = 4

_ON_THE_HOST = {"pure_callback", "io_callback"}
_FOREIGN = _ON_THE_HOST | {"ffi_call", "pallas_call"}
_FACTORIZATIONS = {"lu", "cholesky", "qr", "geqrf", "geqp3", "householder_product"}
_ITERATED = {"eig", "eigh", "svd", "schur"}
SWEEPS = 10  # Those take about so many times the work of a factorization.
_LAPACK = _FACTORIZATIONS | _ITERATED | {"hessenberg", "ormqr", "tridiagonal"}
_LAPACK |= {"triangular_solve", "tridiagonal_solve"}
_READS_A_PART = {"gather", "slice", "dynamic_slice"}
_WRITES_A_PART = {"dynamic_update_slice"}


def work_of(function: ClosedJaxpr | Jaxpr) -> float:
    """Of a function whose first argument is x. What does not depend on x is done once for all."""
    jaxpr = function.jaxpr if isinstance(function, ClosedJaxpr) else function
    total, varying = 0.0, {jaxpr.invars[0]}
    for equation in jaxpr.eqns:
        if any(isinstance(operand, Var) and operand in varying for operand in equation.invars):
            varying.update(equation.outvars)
            total += _of_equation(equation)
    return total


def work_of_outputs(function: ClosedJaxpr, wanted: Container[int]) -> float:
    """The part of `work_of` that the outputs in these places need."""
    is_used = [place in wanted for place in range(len(function.out_avals))]
    return work_of(dce_jaxpr(function.jaxpr, is_used, instantiate=True)[0])


def affords_hessian(n: int, work: float) -> bool:
    """Whether factorizing a matrix (n, n) at each step is no more work than the step's Jacobian."""
    work_of_cholesky = n**3 / 3
    return n in HESSIAN_SIZES and work_of_cholesky <= EVALUATIONS_PER_JACOBIAN * work


def calls_lapack(function: ClosedJaxpr | Jaxpr) -> bool:
    """Whether any operation, at any depth, is one that a CPU leaves to LAPACK."""
    return _calls_any(function, _LAPACK)


def calls_foreign_code(function: ClosedJaxpr | Jaxpr) -> bool:
    """Whether any operation, at any depth, runs code that the jaxpr does not hold."""
    return _calls_any(function, _FOREIGN)


def computes_on_the_host(function: ClosedJaxpr | Jaxpr) -> bool:
    """Whether it calls back into Python. In a branch, that is taken for a check like Diffrax's."""
    return _calls_any(function, _ON_THE_HOST, unless_in="cond")


def _calls_any(function: ClosedJaxpr | Jaxpr, names: set[str], unless_in: str = "") -> bool:
    return any(
        equation.primitive.name in names
        or any(_calls_any(inner, names, unless_in) for inner in _inner_jaxprs(equation))
        for equation in function.eqns
        if equation.primitive.name != unless_in
    )


def _of_equation(equation: JaxprEqn) -> float:
    name = equation.primitive.name
    if name in _FOREIGN:
        return FOREIGN_CALL
    inner = [sum(map(_of_equation, jaxpr.eqns)) for jaxpr in _inner_jaxprs(equation)]
    if not inner:
        return _of_primitive(equation)
    if name == "scan":
        return equation.params["length"] * sum(inner)
    if name == "while":
        return PASSES_OF_A_WHILE * sum(inner)
    return max(inner)  # A call, or branches, or a solve beside its transpose.


def _inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    for value in equation.params.values():
        for each in value if isinstance(value, tuple) else [value]:
            if isinstance(each, ClosedJaxpr | Jaxpr):
                yield each.jaxpr if isinstance(each, ClosedJaxpr) else each


def _of_primitive(equation: JaxprEqn) -> float:
    name = equation.primitive.name
    operands = [getattr(each.aval, "shape", ()) for each in equation.invars]
    results = [math.prod(getattr(each.aval, "shape", ())) for each in equation.outvars]
    if products := _products(equation, operands, max(results, default=0)):
        return products / PRODUCTS_PER_OPERATION + max(results)
    if name in _READS_A_PART:
        return max(results)
    if name in _WRITES_A_PART:
        return math.prod(operands[1])
    return max([*results, *map(math.prod, operands)], default=0)


def _products(equation: JaxprEqn, operands: list[tuple[int, ...]], result_size: int) -> int:
    """The multiplications of an operation of linear algebra; 0 for any other."""
    name = equation.primitive.name
    if name == "dot_general":
        summed_axes = equation.params["dimension_numbers"][0][0]
        return result_size * math.prod(operands[0][axis] for axis in summed_axes)
    if name == "conv_general_dilated":
        features = operands[1][equation.params["dimension_numbers"].rhs_spec[0]]
        return result_size * math.prod(operands[1]) // max(features, 1)
    if name == "triangular_solve":
        return result_size * operands[0][-1]
    if name in _FACTORIZATIONS | _ITERATED:
        sweeps = SWEEPS if name in _ITERATED else 1
        return sweeps * math.prod(operands[0]) * min(operands[0][-2:])
    return 0
