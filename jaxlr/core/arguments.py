"""Keep the arguments that an object was made with, so that a checkpoint can tell when they have been edited."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping, MappingView
from types import MappingProxyType
from typing import Any

from jaxlr.distributions.base import Distribution

_Place = tuple[Any, ...]


class KeepsArguments:
    """Checkpoints hold a digest of `made_with`, so the names and defaults of a subclass's arguments must not change."""

    made_with: Mapping[_Place, Any] = MappingProxyType({})
    """By place, as ("stations", "desk", "servers"). Defaults are left out, so a later release can add an argument."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A user's subclass is known by what it passes on.
        if _is_own(cls) and "__init__" in vars(cls):
            cls.__init__ = _keeping(cls.__init__)


def _keeping(init: Callable[..., None]) -> Any:
    signature = inspect.signature(init)
    defaults = {key: x.default for key, x in signature.parameters.items()}

    @functools.wraps(init)
    def keeping(self: KeepsArguments, *arguments: Any, **options: Any) -> None:
        init(self, *arguments, **options)
        _, *named = signature.bind(self, *arguments, **options).arguments.items()
        self.made_with = dict(x for key, given in named for x in _entries((key,), given, defaults[key]))

    return keeping


def _entries(place: _Place, x: Any, default: Any = inspect.Parameter.empty) -> Iterator[tuple[_Place, Any]]:
    """Dicts and lists are copied, as the user may go on to change them."""
    if x is default or (isinstance(x, numbers.Real | str) and x == default) or (_is_empty(x) and _is_empty(default)):
        return
    if _is_empty(x):
        # A class whose routing is {} leaves, and one with None follows its station's.
        yield place, "empty"
    elif isinstance(x, Mapping):
        for key, part in x.items():
            yield from _entries((*place, key), part)
    elif _is_own(type(x)) and dataclasses.is_dataclass(x) and not isinstance(x, Distribution):
        for field in dataclasses.fields(x):
            default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            yield from _entries((*place, field.name), getattr(x, field.name), default)
    elif not isinstance(x, Iterator):
        yield place, list(x) if isinstance(x, list | MappingView) else x  # pyright: ignore[reportArgumentType]


def _is_empty(x: Any) -> bool:
    return isinstance(x, Mapping | list | tuple) and not x


def _is_own(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "jaxlr"
