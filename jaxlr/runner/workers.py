"""Where chunks run: on threads over the local devices, on any executor, or on a Dask cluster."""

import collections
import contextlib
import functools
import itertools
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlr.engine.kernel import Chunk
from jaxlr.errors import InputError, SimulationError, missing_extra, shorten
from jaxlr.runner.experiment import Experiment
from jaxlr.schemes.base import Job
from jaxlr.tracing.cpu.settings import tune_cpu

_SECONDS_TO_CONNECT = 10
_UNPACKING = threading.Lock()


class Workers(NamedTuple):
    """A local `executor` with so many `threads`. If there is a `remote` executor, the chunks go to that."""

    executor: Executor
    threads: int
    remote: Executor | None = None


@contextlib.contextmanager
def workers_for(given: Any, threads: int) -> Iterator[Workers]:
    """`given` is None, an `Executor`, a Dask client, or the address of a Dask scheduler."""
    with contextlib.ExitStack() as stack:
        local = stack.enter_context(local_threads(threads))
        if isinstance(given, str):
            given = stack.enter_context(_client(given))
        if given is None or isinstance(given, ThreadPoolExecutor):
            yield Workers(given or local, threads)
        elif isinstance(given, Executor):
            stack.enter_context(_explaining_failures())
            yield Workers(local, threads, given)
        elif hasattr(given, "get_executor"):
            stack.enter_context(_explaining_failures())
            yield Workers(local, max(threads, sum(given.nthreads().values())), given.get_executor(pure=False))
        else:
            raise InputError("executor must be a concurrent.futures.Executor, a Dask client or a scheduler's address.")


@contextlib.contextmanager
def local_threads(count: int) -> Iterator[Executor]:
    """Compiled code cannot be stopped, so Ctrl-C does not wait for the chunks that are under way."""
    executor, waits = ThreadPoolExecutor(count), True
    try:
        yield executor
    except KeyboardInterrupt:
        waits = False
        raise
    finally:
        executor.shutdown(wait=waits, cancel_futures=True)


@contextlib.contextmanager
def _explaining_failures() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            raise SimulationError(
                "The workers that ran one chunk of paths died, most often for lack of memory. See their logs, and give "
                "each more memory or fewer threads. With a checkpoint, the paths that were done are kept."
            ) from error
        if "deserialization of the task graph" in str(error):
            raise InputError(
                "The Dask scheduler cannot read the tasks. It needs the same jaxlr as the client and the workers: "
                "install it there."
            ) from error
        if isinstance(error, ModuleNotFoundError):
            raise InputError(
                f"A worker cannot import {shorten(str(error.name or error))}. Every worker needs jaxlr, and any "
                "module that the model imports."
            ) from error
        raise


def _client(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise missing_extra("A scheduler needs Dask", "cluster") from None
    try:
        # A client that fails to connect takes long to give up, and prints a traceback when it is collected.
        socket.create_connection(get_address_host_port(address), _SECONDS_TO_CONNECT).close()
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, OverflowError) as error:
        cause = shorten(str(error), 120)
        raise InputError(f"No Dask scheduler answers at {shorten(address)}: {cause}. Check the address.") from None
    if not client.nthreads():
        print(f"The scheduler at {shorten(address)} has no workers yet. Waiting for one.", file=sys.stderr)
    return client


class Packed(NamedTuple):
    """What another process needs to make the same experiment."""

    is_tuned: bool
    has_x64: bool
    arguments: bytes


def packed(experiment: Experiment) -> Packed:
    """Users' functions go by value. The tiles must be as wide as the chunks were cut for, on any device."""
    try:
        import cloudpickle
    except ImportError:
        raise missing_extra("Running on other processes needs cloudpickle", "cluster") from None
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxlr_study_"):
            cloudpickle.register_pickle_by_value(module)
    x = experiment
    try:
        arguments = cloudpickle.dumps((x.simulation, x.estimator, x.assignment, x.active, x.order, x.kernel.lanes))
        return Packed(
            "small_while_loop" in os.environ.get("XLA_FLAGS", ""), x.simulation.precision == np.float64, arguments
        )
    except Exception as error:
        raise InputError(f"The model cannot be sent to other processes: {shorten(str(error), 200)}.") from None


def run_job(experiment: Experiment | Packed, digest: Callable[[np.ndarray], Any], job: Job) -> tuple[Job, Chunk, Any]:
    """Run one chunk, and give the `digest` of its samples in place of them."""
    if isinstance(experiment, Packed):
        # The threads of a worker then share one experiment, which compiles once.
        with _UNPACKING:
            experiment = _unpacked(experiment)
    chunk = experiment.kernel.run(job.arguments, job.first, job.lanes)
    digested = digest(np.asarray(chunk.samples, float)) if chunk.is_sound else None
    return job, chunk._replace(samples=chunk.samples[:0]), digested


@functools.lru_cache(maxsize=8)
def _unpacked(packed: Packed) -> Experiment:
    import cloudpickle

    # The same compiler settings give the same digits.
    if packed.is_tuned:
        tune_cpu()
    with jax.enable_x64(True):
        arguments = cloudpickle.loads(packed.arguments)
    with jax.enable_x64(packed.has_x64):
        return Experiment(*arguments)


def in_order(
    executor: Executor, work: Callable[..., Any], jobs: Iterator[tuple[Any, ...]], ahead: int
) -> Iterator[Any]:
    """Like `executor.map`, but with at most `ahead` jobs pending, so that memory stays flat."""
    pending = collections.deque(executor.submit(work, *job) for job in itertools.islice(jobs, ahead))
    try:
        while pending:
            result = pending.popleft().result()
            pending.extend(executor.submit(work, *job) for job in itertools.islice(jobs, 1))
            yield result
    finally:
        for future in pending:
            future.cancel()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
