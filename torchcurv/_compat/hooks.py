"""The underscore names under which subclasses first defined their hooks."""

from typing import Any

_OLD_NAMES = {
    "ranges": "_ranges",
    "extras": "_extras",
    "constants": "_constants",
    "init": "_start",
    "step": "_step",
    "energy": "_energy",
}


def link_hooks(cls: Any) -> None:
    """Make both names of each hook lead to its nearest definition, so ``super()`` takes either.

    ``cls._hooks`` gives the name by which the loop calls it. That is the public one, unless an
    old-style class uses it for something else, such as a parameter called ``step``.
    """
    cls._hooks = {}
    for public, old in _OLD_NAMES.items():
        nearest = next(vars(c) for c in cls.__mro__ if public in vars(c) or old in vars(c))
        hook = nearest[old] if old in nearest else nearest[public]
        for name in {public, old} - nearest.keys():
            setattr(cls, name, hook)
        is_taken = public in cls.ranges or nearest.get(public, hook) is not hook
        cls._hooks[public] = old if is_taken else public
