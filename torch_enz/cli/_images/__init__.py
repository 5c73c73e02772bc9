"""Read and write PNG, JPEG and TIFF files without losing depth, alpha, orientation or profile."""

from pathlib import Path

from ..._extras import MissingExtraError
from .._atomic import write_atomically
from .._errors import first_line
from . import _jpeg, _png, _tiff
from ._picture import Picture, TooLargeError, upright

__all__ = ["FORMATS", "Picture", "fit_for", "read_picture", "write_picture"]

FORMATS = {".png": _png, ".jpg": _jpeg, ".jpeg": _jpeg, ".tif": _tiff, ".tiff": _tiff}


def read_picture(path: Path, max_pixels: float) -> Picture:
    """The format is told by the content, and the size is checked before any pixel is decoded."""
    with path.open("rb") as file:
        start = file.read(8)
        codec = next((codec for codec in FORMATS.values() if start.startswith(codec.SIGNATURES)), None)
        if codec is None:
            raise ValueError("not a PNG, JPEG or TIFF image")
        file.seek(0)
        try:
            return upright(codec.read(file, max_pixels))
        except (MissingExtraError, TooLargeError, MemoryError):
            raise
        except Exception as error:  # a damaged file can fail in any way
            raise ValueError(f"cannot be read as {codec.NAME}: {first_line(error)}") from None


def fit_for(path: Path, picture: Picture) -> Picture:
    """The picture in a form that the format of ``path`` holds, or an error that says what it would lose."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"the output {path} must end in one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()].fit(picture)


def write_picture(path: Path, picture: Picture) -> None:
    write_atomically(path, FORMATS[path.suffix.lower()].encode(picture))
