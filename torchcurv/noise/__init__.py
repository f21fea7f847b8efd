"""All that concerns noise: measuring it, and simulating it."""

from ._estimate import estimate
from ._poisson_gaussian import estimate_poisson_gaussian
from ._profile import NoiseProfile
from ._simulate import simulate
from ._synthesis import gaussian, poisson_gaussian, speckle
from ._white_level import estimate_sigma

__all__ = [
    "NoiseProfile",
    "estimate",
    "estimate_poisson_gaussian",
    "estimate_sigma",
    "gaussian",
    "poisson_gaussian",
    "simulate",
    "speckle",
]
