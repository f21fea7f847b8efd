"""Reconstruction from any measurement, and calibration of the instrument."""

from .calibration import calibrate
from .task import reconstruct

__all__ = ["calibrate", "reconstruct"]
