"""CurvNet, and the files that hold trained models. Import from ``torchcurv``."""
