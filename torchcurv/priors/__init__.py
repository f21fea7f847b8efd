"""Learned energies. Import them from ``torchcurv``."""
