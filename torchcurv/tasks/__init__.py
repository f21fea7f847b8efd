"""One-call restoration: each task picks a solver and its parameters. Import from ``torchcurv``."""
