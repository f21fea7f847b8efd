"""The ``torchcurv`` command. Only a running subcommand imports torch."""
