"""All that concerns noise: measuring it, and simulating it."""

from ._blind import estimate
from ._estimate import estimate_sigma
from ._photons import estimate_poisson_gaussian
from ._profile import NoiseProfile
from ._simulate import simulate
from ._synthesis import gaussian, poisson_gaussian, speckle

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
