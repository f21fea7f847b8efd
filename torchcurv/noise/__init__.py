"""Seeded noise models, and estimators of their level."""

from ._estimate import estimate_poisson_gaussian, estimate_sigma
from ._synthesis import gaussian, poisson_gaussian, speckle

__all__ = ["estimate_poisson_gaussian", "estimate_sigma", "gaussian", "poisson_gaussian", "speckle"]
