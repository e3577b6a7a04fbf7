"""Where chunks run: on threads over the local devices, on any executor, or on a Dask cluster."""

import contextlib
import functools
import os
import socket
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

from jaxlr.engine.kernel import Chunk
from jaxlr.errors import InputError, SimulationError, missing_extra, shorten
from jaxlr.tracing.cpu.settings import tune_cpu

_SECONDS_TO_CONNECT = 10
_UNPACKING = threading.Lock()


class Workers(NamedTuple):
    """`executor` is local. If there is a `remote` one, the chunks go to that, `threads` at a time or more."""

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


def packed(sampler: Any) -> tuple[bool, int, bytes]:
    """What another process needs to make the same sampler. Users' functions go by value.

    Its tiles must be as wide as the chunks were cut for, whatever device the worker has.
    """
    try:
        import cloudpickle
    except ImportError:
        raise missing_extra("Running on other processes needs cloudpickle", "cluster") from None
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxlr_study_"):
            cloudpickle.register_pickle_by_value(module)
    try:
        return (
            "small_while_loop" in os.environ.get("XLA_FLAGS", ""),
            sampler.runner.lanes,
            cloudpickle.dumps(sampler.recipe),
        )
    except Exception as error:
        raise InputError(f"The model cannot be sent to other processes: {shorten(str(error), 200)}.") from None


def run_job(sampler: Any, digest: Any, job: Any) -> tuple[Any, Chunk, Any]:
    """One chunk and the `digest` of its samples. `sampler` may be `packed`."""
    if isinstance(sampler, tuple):
        # The threads of a worker then share one sampler, which compiles once.
        with _UNPACKING:
            sampler = _unpacked(*sampler)
    chunk = sampler.run(job)
    sound = chunk.failed_path is None and chunk.unfinished_path is None
    return job, chunk._replace(samples=chunk.samples[:0]), digest(chunk.samples) if sound else None


@functools.lru_cache(maxsize=8)
def _unpacked(is_tuned: bool, lanes: int, recipe: bytes) -> Any:
    import cloudpickle
    import jax

    # The same compiler settings give the same digits.
    if is_tuned:
        tune_cpu()
    with jax.enable_x64(True):
        make, *arguments = cloudpickle.loads(recipe)
    with jax.enable_x64(not arguments[0].float32):
        sampler = make(*arguments)
        sampler.runner = sampler.runner.with_lanes(lanes)
    return sampler
