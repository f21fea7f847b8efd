"""Curvature-regularised image restoration as differentiable PyTorch modules.

Names load on first use, so that the command line can answer ``--help`` without importing torch.
"""

import lazy_loader as _lazy_loader

from ._migrations.modules import add_old_paths as _add_old_paths

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
_add_old_paths()
