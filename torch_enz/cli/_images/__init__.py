"""Read and write image files without losing frames, bands, depth, alpha, orientation, resolution or profile."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from ..._utils._extras import MissingExtraError
from .._console import first_line
from . import _jpeg, _netpbm, _pillow, _png, _tiff
from ._picture import Picture, TooLargeError, upright

__all__ = ["Conversion", "Picture", "is_image_name", "open_conversion", "read_picture"]

_OWN = {"PNG": _png, "JPEG": _jpeg, "TIFF": _tiff, "PPM": _netpbm}


class Conversion(NamedTuple):
    pictures: Sequence[Picture]
    encode: Callable[[Sequence[Picture]], bytes]  # takes them back, with other pixels


def is_image_name(path: Path) -> bool:
    return path.suffix.lower() in _pillow.suffixes()


def open_conversion(source: Path, target: Path, max_pixels: float) -> Conversion:
    """The pictures of ``source`` as the format of ``target`` holds them, or an error that says what it loses."""
    writer = _writer(target)
    with _reading(source) as (file, reader):
        if reader is writer is _tiff:
            from ._tiff_copy import TiffCopy

            copy = TiffCopy(file, max_pixels)
            return Conversion(copy.pictures, copy.encode)
        picture = upright(reader.read(file, max_pixels))
    if only_in_tiff := picture.native.get(_tiff.NAME):
        raise ValueError(f"{target.suffix} cannot hold {' or '.join(only_in_tiff)}: write a .tif")
    return Conversion([writer.fit(picture)], lambda pictures: writer.encode(pictures[0]))


def read_picture(path: Path, max_pixels: float) -> Picture:
    """As it is shown."""
    with _reading(path) as (file, reader):
        return upright(reader.read(file, max_pixels))


def _writer(path: Path) -> Any:
    from PIL import Image

    name = _pillow.suffixes().get(path.suffix.lower())
    if name not in Image.SAVE:
        raise ValueError(f"the output {path} must end in .png, .jpg, .tif or another suffix that Pillow writes")
    return _pillow.Writer(name) if name not in _OWN or path.suffix.lower() == ".pfm" else _OWN[name]


@contextmanager
def _reading(path: Path) -> Iterator[tuple[BinaryIO, Any]]:
    """The format is told by the content. Each reader checks the size before it decodes a pixel."""
    from PIL import UnidentifiedImageError

    with path.open("rb") as file:
        start = file.read(8)
        name = next((name for name, codec in _OWN.items() if start.startswith(codec.SIGNATURES)), "an image")
        file.seek(0)
        try:
            yield file, _OWN.get(name, _pillow)
        except (MissingExtraError, TooLargeError, MemoryError):
            raise
        except UnidentifiedImageError:
            raise ValueError("not an image in a known format") from None
        except Exception as error:  # a damaged file can fail in any way
            raise ValueError(f"cannot be read as {name}: {first_line(error)}") from None
