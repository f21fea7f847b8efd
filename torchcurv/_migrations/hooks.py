"""The underscore names under which subclasses of ``Solver`` first defined their hooks."""

import warnings
from typing import Any

_OLD_NAMES = {
    "ranges": "_ranges",
    "extras": "_extras",
    "constants": "_constants",
    "init": "_start",
    "step": "_step",
    "energy": "_energy",
    "option_names": "_settings",
    "uses_spectrum": "_spectral",
}


def link_hooks(cls: Any) -> None:
    """Make both names of each hook lead to its nearest definition, so ``super()`` takes either.

    An old class may use a public name for something else, such as a parameter called ``step``.
    The loop then calls that hook by its old name.
    """
    taken: dict[str, str] = {}
    for public, old in _OLD_NAMES.items():
        owner = next(c for c in cls.__mro__ if public in vars(c) or old in vars(c))
        nearest = vars(owner)
        if old in nearest and (owner is cls or "_is_linked" not in nearest):
            warnings.warn(
                f"{owner.__name__} defines {old}, which is deprecated; call it {public}",
                DeprecationWarning,
                stacklevel=3,
            )
        hook = nearest[old] if old in nearest else nearest[public]
        for name in {public, old} - nearest.keys():
            setattr(cls, name, hook)
        if public in cls.ranges or nearest.get(public, hook) is not hook:
            taken[public] = old
    cls._is_linked = True
    if taken:
        cls._hook = lambda self, name: getattr(self, taken.get(name) or name)


def renamed_method(old: str, method: Any) -> Any:
    """``method`` under its earlier name."""

    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        message = f"{old} is deprecated; call {method.__name__}"
        warnings.warn(message, DeprecationWarning, stacklevel=2)
        return method(self, *args, **kwargs)

    return call
