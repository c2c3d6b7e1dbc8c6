"""Packing tasks and their arguments for other processes, and unpacking the replies."""

import hashlib
import io
import pickle
import random
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import numpy as np

from mocsa_jax.tools import checks
from mocsa_jax.tools.jax_modes import on_cpu
from mocsa_jax.workers import remote
from mocsa_jax.workers.pool import Crashed, Job, Outcome, PoolFailed, Task, WorkerTraceback
from mocsa_jax.workers.remote import Generator, Reply, Request, Shipment

cloudpickle.register_pickle_by_value(remote)

# The flags that change what a JAX function computes, with JAX's own defaults.
JAX_DEFAULTS = {
    "jax_enable_x64": False,
    "jax_default_matmul_precision": None,
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
}
# Steps from a task: its dict of functions, one of them, a helper of that, and the generator.
# Further on lie the insides of libraries.
DEEPEST_GENERATOR = 4


class ByValue:
    """Unpickles as one of our own functions, in a process that lacks this package."""

    def __init__(self, function: Callable[..., object]) -> None:
        self._pickled = cloudpickle.dumps(function)

    def __reduce__(self) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        return pickle.loads, (self._pickled,)


class Packed:
    """A task as it is sent, once to each worker.

    Attributes:
        shipment: the task, its random generators and JAX's settings.
    """

    def __init__(self, task: Task, settings: remote.Settings) -> None:
        buffer = io.BytesIO()
        pickler = _NotingPickler(buffer)
        try:
            pickler.dump(task)
        except Exception as error:
            raise TypeError(
                "workers and timeout must send the functions and args to other processes, and "
                f"cannot: {error}. Open such things inside the function, or with no timeout pass "
                "a concurrent.futures.ThreadPoolExecutor as workers."
            ) from error
        generators = list(pickler.generators)
        pickler.dump(generators)  # The same pickler, so that they are the task's own.
        self.shipment: Shipment = (settings, buffer.getvalue())
        # As a run in this process would, it uses up draws. So the next run gets other ones.
        self._entropy = [_draw_from(generator) for generator in generators]
        _warn_of_generators_left_behind(task, generators)

    def request(self, job: Job) -> Request:
        """The job's argument, with a seed that does not depend on which worker takes it."""
        argument = cloudpickle.dumps(job.argument)
        digest = int.from_bytes(hashlib.sha256(argument).digest())  # A resume counts tickets anew.
        return argument, [job.ticket, digest, *self._entropy]


def jax_settings() -> remote.Settings:
    """Those that the user has changed, as this thread has them."""
    values = jax.config.values
    return {flag: values[flag] for flag, usual in JAX_DEFAULTS.items() if values[flag] != usual}


def outcome_of(ticket: int, reply: Reply) -> Outcome:
    """What a worker's reply says of the job."""
    status, pickled = reply
    if status == remote.RETURNED:
        with on_cpu():  # It may hold JAX arrays.
            return Outcome(ticket, pickle.loads(pickled))
    error = _unpacked_error(pickled)
    if status == remote.NOT_LOADED:
        failure = PoolFailed(
            f"a worker could not load the functions or args: {error!r}. It must be able to "
            "import all that they use."
        )
        failure.__cause__ = error
        return Outcome(ticket, error=failure)
    if isinstance(error, SystemExit):
        return Outcome(ticket, error=Crashed(f"it called sys.exit({error.code!r})"))
    return Outcome(ticket, error=error)


def _unpacked_error(pickled: bytes) -> BaseException:
    try:
        error, (kind, args, attributes), traceback_text = pickle.loads(pickled)
    except Exception as cause:  # Its class may be of a module that only the worker has.
        return RuntimeError(f"a worker raised an exception that cannot be loaded here: {cause!r}")
    if error is None:
        error = kind.__new__(kind)
        error.args = args
        vars(error).update(attributes)
    error.__cause__ = WorkerTraceback(f"\n{traceback_text}")
    return error


class _NotingPickler(cloudpickle.Pickler):
    """Notes the random generators that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.generators: list[Generator] = []

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, Generator):
            self.generators.append(obj)
        return super().reducer_override(obj)


def _draw_from(generator: Generator) -> int:
    if isinstance(generator, random.Random):
        return generator.getrandbits(64)
    return int(generator.random_raw()) if isinstance(generator, np.random.BitGenerator) else 0


def _warn_of_generators_left_behind(task: Task, sent: list[Generator]) -> None:
    """A function of an importable module travels by its name, and its globals stay behind."""
    for name, value in checks.closed_over(task, DEEPEST_GENERATOR):
        generator = value.bit_generator if isinstance(value, np.random.Generator) else value
        if isinstance(generator, Generator) and not _is_seeded_anew(generator, sent):
            checks.warn(
                f"the random generator {name} is a global of a module that each worker imports "
                "anew. If it is seeded there, all workers make the same draws: pass it in args."
            )
            return


def _is_seeded_anew(generator: Generator, sent: list[Generator]) -> bool:
    """Whether a worker makes draws of its own from it."""
    global_ones = [random.gauss.__self__, np.random.normal.__self__]  # type: ignore[attr-defined]
    is_known = any(generator is each for each in sent + global_ones)
    return is_known or isinstance(generator, random.SystemRandom)
