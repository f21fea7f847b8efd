"""Image files in, and the same kind of file out."""

from ._files import read, write
from ._image import ImageFile

__all__ = ["ImageFile", "read", "write"]
