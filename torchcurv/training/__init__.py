"""What ``torchcurv train`` and ``adapt`` run: data, loop and checkpoints."""
