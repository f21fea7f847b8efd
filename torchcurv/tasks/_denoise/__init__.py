"""Denoising. Start reading in ``task.py``."""

from .layer import Denoiser
from .task import denoise

__all__ = ["Denoiser", "denoise"]
