"""Where a driver's time goes."""

import contextlib
import time
from collections.abc import Iterator


class Stopwatch:
    """All the time since it was made is running, except what is spent `compiling`."""

    def __init__(self) -> None:
        self._started, self._compiling = time.perf_counter(), 0.0

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        before, started = self._compiling, time.perf_counter()
        try:
            yield
        finally:
            self._compiling = before + time.perf_counter() - started

    @property
    def seconds(self) -> dict[str, float]:
        return {"compile": self._compiling, "run": time.perf_counter() - self._started - self._compiling}
