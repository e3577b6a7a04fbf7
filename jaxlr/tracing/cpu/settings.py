"""Process-wide settings, which must be made before JAX starts. So this module must not import JAX."""

import contextlib
import importlib.metadata
import os

_FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
_MOST_CACHED_BYTES = 256_000_000


def tune_cpu() -> None:
    """Have JAX 0.10 compile each loop on the CPU as one kernel, as later versions do by default.

    Call it before JAX first computes anything. It holds for the whole process and can slow other JAX
    code down, which is why importing jaxlr does not do it. The command line does.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    version = tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2]))
    if version < (0, 12) and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_FLAG}".strip()


def keep_compiled_code() -> None:
    """Turn on JAX's compilation cache, unless JAX_COMPILATION_CACHE_DIR is set. An empty value turns it off."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = os.path.join(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxlr")
    try:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        with contextlib.suppress(OSError):  # Another command may be pruning it too.
            _prune(folder)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


def _prune(folder: str) -> None:
    """Keep the entries that were used last. JAX's own limit needs notes of use, which older entries lack."""
    entries = [(x.path, x.stat()) for x in os.scandir(folder) if x.name.endswith("-cache") and x.is_file()]
    size = 0
    for path, facts in sorted(entries, key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
        size += facts.st_size
        if size > _MOST_CACHED_BYTES:
            os.unlink(path)
