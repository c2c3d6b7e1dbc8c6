"""What runs in a worker: loading a task, calling it, and packing what came of that.

This module travels by value, so it imports nothing of the package, and only built-in types go back
and forth. A worker then needs neither this package nor JAX.
"""

import contextlib
import io
import os
import pickle
import random
import signal
import sys
import threading
import time
import traceback
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil

# The first entry of a reply.
RETURNED = "returned"
RAISED = "raised"
NOT_LOADED = "not loaded"
NOT_HERE = "not here"  # The worker has no copy of the task, and none came with the request.

STORE = "_mocsa_jax_tasks"  # The name in `sys.modules` of the tasks of an executor's worker.
KEPT_POOLS = 2  # Whose tasks it keeps. It cannot know when a run is over, and data may be large.

Settings = Mapping[str, str | bool]  # JAX's flags, by name.
Shipment = tuple[Settings, bytes]  # A task and then its generators, from one pickler.
Request = tuple[bytes, list[int]]  # The pickled argument, and a seed for the generators.
Reply = tuple[str, bytes]
Generator = random.Random | np.random.BitGenerator | np.random.RandomState


class Loaded(NamedTuple):
    """A worker's own copy of a task, with the random generators that it draws from."""

    task: Callable[[Any], Any]
    generators: list[Generator]
    settings: Settings


def serve(connection: Connection) -> None:
    """The life of a process of our own, until the other end of the connection is closed."""
    if hasattr(os, "setsid"):
        os.setsid()  # Ctrl-C is for the parent alone, and all that a task starts can be found.
        os.set_inheritable(connection.fileno(), False)
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    if isinstance(sys.stdout, io.TextIOWrapper):  # What a task has printed must outlast a kill.
        sys.stdout.reconfigure(line_buffering=True)

    tasks: dict[int, Loaded] = {}
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            index, shipment, request = connection.recv()
            if shipment is not None:
                try:
                    tasks[index] = _load_alone(shipment)
                except Exception as error:
                    connection.send((NOT_LOADED, _packed_error(error)))
                    return
                del shipment
            connection.send(time.monotonic())  # The job has begun.
            connection.send(_answer(tasks[index], request))


def visit(pool: str, index: int, shipment: Shipment | None, request: Request) -> Reply:
    """One job on a worker of the user's executor. Each of its threads keeps its own copy."""
    store = vars(sys.modules.setdefault(STORE, types.ModuleType(STORE)))
    by_pool = store.setdefault("by_pool", {})
    tasks = by_pool.setdefault(pool, {})
    for old in list(by_pool)[:-KEPT_POOLS]:
        by_pool.pop(old, None)

    key = (index, threading.get_ident())
    if key not in tasks:
        if shipment is None:
            return NOT_HERE, b""
        try:
            tasks[key] = _load(shipment)
        except Exception as error:
            return NOT_LOADED, _packed_error(error)
    return _answer(tasks[key], request)


def _load(shipment: Shipment) -> Loaded:
    settings, pickled = shipment
    # Or the first worker that uses JAX would take three quarters of a GPU from all the others.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with _under(settings):
        unpickler = pickle.Unpickler(io.BytesIO(pickled))
        return Loaded(task=unpickler.load(), generators=unpickler.load(), settings=settings)


def _load_alone(shipment: Shipment) -> Loaded:
    """In a process that is ours alone. An import may seed the global generators alike in all."""
    loaded = _load(shipment)
    random.seed()
    np.random.seed()
    return loaded


def _answer(loaded: Loaded, request: Request) -> Reply:
    argument, seed = request
    try:
        _reseed(loaded.generators, seed)
        with _under(loaded.settings):
            output = loaded.task(pickle.loads(argument))
        return RETURNED, cloudpickle.dumps(output)
    except BaseException as error:
        return RAISED, _packed_error(error)
    finally:
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):  # It may be closed.
                stream.flush()


@contextlib.contextmanager
def _under(settings: Settings) -> Iterator[None]:
    """JAX's flags as the parent has them, without importing JAX for a task that needs none."""
    jax = sys.modules.get("jax")
    with contextlib.ExitStack() as stack:
        for flag, value in settings.items():
            context = getattr(jax, flag.removeprefix("jax_"), None)
            if context is None:
                os.environ[flag.upper()] = str(value)  # An import of JAX would read it.
            else:
                stack.enter_context(context(value))
        yield


def _reseed(generators: Sequence[Generator], seed: list[int]) -> None:
    """Give each generator a new stream. Else all copies of it would make the same draws."""
    for place, generator in enumerate(generators):
        sequence = np.random.SeedSequence([*seed, place])
        if isinstance(generator, random.Random):
            generator.seed(sequence.generate_state(4).tobytes())
        elif isinstance(generator, np.random.BitGenerator):
            fresh = type(generator)(sequence).__getstate__()  # With what its `spawn` goes by.
            generator.__setstate__(fresh)  # type: ignore[attr-defined]
        else:  # Its bit generator is listed too, but it keeps one normal draw in reserve.
            generator.set_state({**generator.get_state(legacy=False), "has_gauss": 0})


def _packed_error(error: BaseException) -> bytes:
    """The exception as whole as it will travel: pickled, and else in parts.

    Unpickling calls its class with its `args`, which need not be what `__init__` takes.
    """
    whole = None
    with contextlib.suppress(Exception):
        if str(pickle.loads(cloudpickle.dumps(error))) == str(error):
            whole = error
    kind = type(error) if _travels(type(error)) else RuntimeError
    args = tuple(each if _travels(each) else repr(each) for each in error.args)
    attributes = {name: value for name, value in vars(error).items() if _travels(value)}
    text = "".join(traceback.format_exception(error))
    return cloudpickle.dumps((whole, (kind, args, attributes), text))


def _travels(value: object) -> bool:
    try:
        pickle.loads(cloudpickle.dumps(value))
    except Exception:
        return False
    return True


# --- Ending a worker with all that it has started, also once its parent is gone.

PARENT_CHECK = 1.0  # Seconds. The connection tells sooner, unless a fork of the parent holds it.


def kill_tree(worker: int) -> None:
    """Kill the process with this id, its descendants, and the orphans of its session."""
    for pid in [worker, *_offspring(worker)]:
        with contextlib.suppress(OSError):  # It has ended by itself.
            os.kill(pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    if hasattr(os, "killpg"):  # This also finds what was started a moment ago.
        with contextlib.suppress(OSError):
            os.killpg(worker, signal.SIGKILL)


def _offspring(worker: int) -> list[int]:
    found = []
    with contextlib.suppress(psutil.Error):
        found += [child.pid for child in psutil.Process(worker).children(recursive=True)]
    for pid in psutil.pids() if hasattr(os, "getsid") else []:
        with contextlib.suppress(OSError):
            if pid and os.getsid(pid) == worker:
                found.append(pid)
    return found


def guard(connection: Connection, parent: int) -> None:
    """The life of a pool's guardian, which is sent each new list of the workers' ids.

    It kills them once the parent is gone. A thread in each worker would not do, since a task that
    hangs may hold the interpreter's lock.
    """
    if hasattr(os, "setsid"):
        os.setsid()  # So that it outlives a signal to the parent's whole group.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    workers: list[int] = []
    with contextlib.suppress(EOFError, OSError):
        while True:
            if connection.poll(PARENT_CHECK):
                workers = connection.recv()
            elif os.name == "posix" and os.getppid() != parent:
                break
    for worker in workers:
        kill_tree(worker)
