"""Each format's codec, which is imported when the format is met, with the packages it needs."""

import contextlib
import importlib
from collections.abc import Iterator
from typing import Any

from ._image import Refused

_MODULES = {"JPEG 2000": "jpeg2000", "PFM": "pnm"} | dict.fromkeys(("BMP", "WEBP", "GIF"), "photo")


def codec(format: str) -> Any:
    """The module that has the format's ``read`` and ``write``."""
    return importlib.import_module(f"._{_MODULES.get(format, format.lower())}", __package__)


@contextlib.contextmanager
def naming_missing_packages(format: str) -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        package = (error.name or str(error)).partition(".")[0].replace("PIL", "pillow")
        raise Refused(
            f"this kind of {format} file needs the package {package}; pip install {package}"
        ) from error
