"""What ``torchcurv train`` runs: data, loop and checkpoints. Nothing here is public."""
