"""``python -m torchcurv``, which is also how ``torchrun`` starts it."""

from .cli._main import main

if __name__ == "__main__":
    main()
