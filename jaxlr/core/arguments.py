"""Keep the arguments that an object was made with, so that a checkpoint can tell when they have been edited."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Iterator, Mapping, MappingView
from types import MappingProxyType

from jaxlr.distributions.base import Distribution, is_built_in

_Place = tuple[object, ...]


class KeepsArguments:
    """Records its constructor's arguments. Checkpoints hold a digest of them.

    The names and defaults of a subclass's arguments must therefore never change.
    """

    made_with: Mapping[_Place, object] = MappingProxyType({})
    """Keyed by a path such as ("stations", "desk", "servers"). Defaults are left out, so arguments can be added."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # For a user's subclass, the arguments that it passes to its base class are kept.
        if is_built_in(cls) and "__init__" in vars(cls):
            cls.__init__ = _keeping(cls.__init__)


def _keeping(init: Callable[..., None]) -> Callable[..., None]:
    signature = inspect.signature(init)
    defaults = {key: x.default for key, x in signature.parameters.items()}

    @functools.wraps(init)
    def keeping(self: KeepsArguments, *arguments: object, **options: object) -> None:
        init(self, *arguments, **options)
        _, *named = signature.bind(self, *arguments, **options).arguments.items()
        self.made_with = dict(x for key, given in named for x in _entries((key,), given, defaults[key]))

    return keeping


def _entries(place: _Place, x: object, default: object = inspect.Parameter.empty) -> Iterator[tuple[_Place, object]]:
    """Flatten an argument into (path, value) pairs. Lists are copied, as the user may go on to change them."""
    if x is default or (isinstance(x, numbers.Real | str) and x == default) or (_is_empty(x) and _is_empty(default)):
        return
    if _is_empty(x):
        # Empty differs from None: customers whose routing is {} leave, and with None follow their station's.
        yield place, "empty"
    elif isinstance(x, Mapping):
        for key, part in x.items():
            yield from _entries((*place, key), part)
    elif is_built_in(type(x)) and dataclasses.is_dataclass(x) and not isinstance(x, Distribution):
        for field in dataclasses.fields(x):
            default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            yield from _entries((*place, field.name), getattr(x, field.name), default)
    elif not isinstance(x, Iterator):
        yield place, list(x) if isinstance(x, list | MappingView) else x  # pyright: ignore[reportArgumentType]


def _is_empty(x: object) -> bool:
    return isinstance(x, Mapping | list | tuple) and not x
