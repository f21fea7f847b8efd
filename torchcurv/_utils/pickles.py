"""Pickles name a class by its module. Public classes give a public one, which outlives any move."""

from collections.abc import Callable
from typing import Any, TypeVar

C = TypeVar("C", bound=type)


class _PublicName(str):
    """Reads as the public module, and as a key of ``sys.modules`` finds the defining one.

    ``pickle`` writes a class's ``__module__`` as text, while ``inspect`` looks it up to find the
    source. With a plain string, one of the two would be wrong.
    """

    home: str

    def __hash__(self) -> int:
        return hash(self.home)

    def __eq__(self, other: object) -> bool:
        return other in (str(self), self.home)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def public(module: str = "torchcurv") -> Callable[[C], C]:
    """Decorates a class that ``module`` exports."""

    def rename(cls: Any) -> Any:
        name, line = _PublicName(module), vars(cls).get("__firstlineno__")
        name.home, cls.__module__ = cls.__module__, name
        if line is not None:  # From Python 3.13 on inspect needs it, and the line above drops it.
            cls.__firstlineno__ = line
        return cls

    return rename
