"""PNG. Pillow would cut 16-bit colour to 8 bits, so libpng does the pixels and the chunks are copied here."""

import io
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from ..._utils._extras import require
from ._picture import Picture, Resolution, check_size
from ._pillow import as_image

NAME = "PNG"
SIGNATURES = (b"\x89PNG\r\n\x1a\n",)
_KEPT = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt")
_EXIF_PREFIX = b"Exif\0\0"
_XMP = b"XML:com.adobe.xmp\0"
_INCH = 0.0254  # metres
_HEADER_END = 33  # the signature and IHDR


def read(file: BinaryIO, max_pixels: float) -> Picture:
    header = file.read(_HEADER_END)
    if len(header) < _HEADER_END:
        raise ValueError("the file is truncated")
    width, height = struct.unpack(">II", header[16:24])
    check_size(width * height, max_pixels)
    content = header + file.read()
    chunks = list(_chunks(content))
    by_kind = dict(chunks)
    if b"acTL" in by_kind:
        raise ValueError("it is animated, and all frames but the first would be lost: convert it to TIFF")
    pixels = require("imagecodecs", "images").png_decode(content).reshape(1, height, width, -1)
    profile = zlib.decompress(by_kind[b"iCCP"].split(b"\0", 1)[1][1:]) if b"iCCP" in by_kind else None
    exif = _EXIF_PREFIX + by_kind[b"eXIf"].removeprefix(_EXIF_PREFIX) if b"eXIf" in by_kind else None
    xmp = next((_text(body) for kind, body in chunks if kind == b"iTXt" and body.startswith(_XMP)), None)
    kept = [(kind, body) for kind, body in chunks if kind in _KEPT and not body.startswith(_XMP)]
    across, down, metric = struct.unpack(">II?", by_kind.get(b"pHYs", bytes(9)))
    unit = _INCH if metric else 1
    resolution = Resolution(across * unit, down * unit, metric) if across and down else None
    return Picture(pixels, 1 if pixels.shape[-1] < 3 else 3, profile, exif, xmp, resolution, native={NAME: kept})


def _text(body: bytes) -> bytes:
    compressed = body[len(_XMP)]
    text = body[len(_XMP) + 2 :].split(b"\0", 2)[2]
    return zlib.decompress(text) if compressed else text


def fit(picture: Picture) -> Picture:
    if picture.colours != 4:
        picture.refuse_loss(NAME, (np.uint8, np.uint16), alphas=1)
        return picture
    from PIL import ImageCms

    picture.refuse_loss("PNG, which has no CMYK,", (np.uint8,), alphas=0)
    inks = as_image(picture)
    if picture.profile is None:
        return replace(picture, pixels=np.array(inks.convert("RGB"))[None], colours=3)
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB"))
    try:
        light = ImageCms.profileToProfile(inks, io.BytesIO(picture.profile), srgb, outputMode="RGB")  # type: ignore[arg-type]
    except ImageCms.PyCMSError as error:
        raise ValueError(f"its CMYK profile cannot be applied ({error}): write a .tif or a .jpg") from None
    return replace(picture, pixels=np.array(light)[None], colours=3, profile=srgb.tobytes())


def encode(picture: Picture) -> bytes:
    content = require("imagecodecs", "images").png_encode(picture.pixels[0])
    chunks = list(picture.native.get(NAME, ()))
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif.removeprefix(_EXIF_PREFIX)))
    if picture.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + picture.xmp))
    if picture.resolution:
        across, down, metric = picture.resolution
        unit = _INCH if metric else 1 if across % 1 == down % 1 == 0 else min(across, down) / 1e4
        if max(across, down) / unit >= 2**31:
            raise ValueError(f"PNG cannot hold a resolution of {max(across, down):g} an inch: write a .tif")
        chunks.append((b"pHYs", struct.pack(">II?", round(across / unit), round(down / unit), metric)))
    packed = (
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body)) for kind, body in chunks
    )
    return b"".join([content[:_HEADER_END], *packed, content[_HEADER_END:]])


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The kind and body of each chunk but the pixel data."""
    position = 8
    while position + 12 <= len(content):
        length, kind = struct.unpack_from(">I4s", content, position)
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, content[position + 8 : position + 8 + length]
        position += length + 12
    raise ValueError("the file is truncated")
