"""The other still formats, through Pillow. What one of them holds is found by writing it and reading it back."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ..._utils._extras import require
from .._console import first_line
from ._picture import Picture, Resolution, check_size

_NOT_PIXELS = ("BUFR", "EPS", "GRIB", "HDF5", "MPEG", "PDF", "WMF")  # stubs, or vector graphics for another program
_OPTIONS: dict[str, dict[str, Any]] = {
    "WEBP": {"lossless": True, "exact": True},
    "AVIF": {"quality": 95, "subsampling": "4:4:4"},
}
_LOSSY = ("AVIF",)
_DECODERS = {"AVIF": "avif_decode", "JPEG2000": "jpeg2k_decode"}  # of imagecodecs, which tell the true depth


def suffixes() -> dict[str, str]:
    from PIL import Image

    return {suffix: name for suffix, name in Image.registered_extensions().items() if name not in _NOT_PIXELS}


@contextmanager
def _without_pillows_limit() -> Iterator[None]:
    """The only limit on size is that of --max-megapixels."""
    from PIL import Image

    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def read(file: BinaryIO, max_pixels: float) -> Picture:
    from PIL import Image

    with _without_pillows_limit():
        image = Image.open(file, formats=[name for name in dict.fromkeys(suffixes().values()) if name in Image.OPEN])
        check_size(image.width * image.height, max_pixels)
        if getattr(image, "n_frames", 1) > 1 or len(image.info.get("sizes", ())) > 1:
            raise ValueError("it has several frames, and all but the first would be lost: convert it to TIFF")
        if not image.mode.startswith(("I", "F")) and _is_deep(image, file):
            raise ValueError(f"only 8 bits of this {image.format}'s depth can be read: convert it to TIFF")
        pixels = np.array(image.convert(_plain_mode(image)))
    if image.mode.startswith("I;16") or (image.mode, image.format) == ("I", "PPM"):
        pixels = pixels.astype(np.uint16)
    pixels = pixels.reshape(1, image.height, image.width, -1)
    info = image.info
    colours = 4 if image.mode == "CMYK" else 1 if pixels.shape[-1] < 3 else 3
    resolution = Resolution(float(info["dpi"][0]), float(info["dpi"][1])) if min(info.get("dpi", [0])) > 0 else None
    exif = b"Exif\0\0" + info["exif"].removeprefix(b"Exif\0\0") if info.get("exif") else None
    return Picture(pixels, colours, info.get("icc_profile") or None, exif, info.get("xmp"), resolution)


def _plain_mode(image: Any) -> str:
    if image.mode.startswith(("I", "F", "CMYK")):
        return str(image.mode)
    return ("L" if image.mode in ("1", "L", "LA", "La") else "RGB") + "A" * image.has_transparency_data


def _is_deep(image: Any, file: BinaryIO) -> bool:
    """Pillow cuts deep colour to 8 bits without a word."""
    file.seek(0)
    if image.format in _DECODERS:
        return bool(getattr(require("imagecodecs", "images"), _DECODERS[image.format])(file.read()).itemsize > 1)
    if image.format == "PPM":
        return any(isinstance(tile[3], tuple) and tile[3][-1] > 255 for tile in image.tile)
    return bool(image.format == "SGI" and file.read(4)[3] > 1)


def as_image(picture: Picture) -> Any:
    from PIL import Image

    pixels = picture.pixels[0]
    if picture.colours == 4:
        return Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    return Image.fromarray(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)


@dataclass(frozen=True)
class Writer:
    name: str

    def fit(self, picture: Picture) -> Picture:
        picture.refuse_loss(self.name, (np.uint8, np.uint16, np.int32, np.float32), alphas=1)
        try:
            back = read(io.BytesIO(self.encode(picture)), np.inf)
        except Exception as error:  # each of Pillow's writers refuses in its own way
            raise ValueError(f"{self.name} cannot hold this picture ({first_line(error)}): write a .tif") from None
        lost = {
            "this picture's colours, depth or alpha": not self._same(picture, back),
            "its colour profile": picture.profile and not back.profile and b"sRGB" not in picture.profile,
        }
        if any(lost.values()):
            raise ValueError(f"{self.name} cannot hold {' or '.join(k for k in lost if lost[k])}: write a .tif")
        return picture

    def encode(self, picture: Picture) -> bytes:
        metadata = {"icc_profile": picture.profile, "exif": picture.exif_with_resolution(), "xmp": picture.xmp}
        dpi = picture.resolution[:2] if picture.resolution and picture.resolution.per_inch else None
        options = {key: value for key, value in {**metadata, "dpi": dpi}.items() if value}
        content = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            as_image(picture).save(content, self.name, **options, **_OPTIONS.get(self.name, {}))
        return content.getvalue()

    def _same(self, picture: Picture, back: Picture) -> bool:
        """Grey may come back as RGB, and an opaque picture without its alpha."""
        if picture.pixels.shape[:3] != back.pixels.shape[:3] or picture.pixels.dtype != back.pixels.dtype:
            return False
        if picture.colours not in (1, back.colours):
            return False
        alphas = [p.pixels[..., -1] if p.pixels.shape[-1] > p.colours else p.white for p in (picture, back)]
        if self.name in _LOSSY:
            return True
        first, second = (p.pixels[..., : p.colours] for p in (picture, back))
        shown = np.broadcast_to(alphas[0], first.shape[:3]) > 0
        return bool(np.all(alphas[0] == alphas[1]) and ((first == second) | (first != first))[shown].all())
