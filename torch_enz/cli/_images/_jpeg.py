"""JPEG, through Pillow."""

import io
from typing import BinaryIO

import numpy as np

from ._picture import Picture, Resolution, check_size
from ._pillow import as_image

NAME = "JPEG"
_MOST_DOTS = 2**16 - 1  # that its header holds
SIGNATURES = (b"\xff\xd8\xff",)


def read(file: BinaryIO, max_pixels: float) -> Picture:
    from PIL.JpegImagePlugin import JpegImageFile  # Image.open would apply Pillow's own, lower limit

    image = JpegImageFile(file)
    check_size(image.width * image.height, max_pixels)
    pixels = np.array(image).reshape(1, image.height, image.width, -1)
    info = image.info
    resolution = None
    if info.get("jfif_unit") in (1, 2) and min(info.get("dpi", [0])) > 0:  # otherwise Pillow may have made one up
        resolution = Resolution(float(info["dpi"][0]), float(info["dpi"][1]))
    native = {NAME: {"comment": info["comment"]} if "comment" in info else {}}
    profile, exif, xmp = (info.get(key) for key in ("icc_profile", "exif", "xmp"))
    return Picture(pixels, pixels.shape[-1], profile, exif, xmp, resolution, native=native)


def fit(picture: Picture) -> Picture:
    picture.refuse_loss(NAME, (np.uint8,), alphas=0)
    return picture


def encode(picture: Picture) -> bytes:
    content = io.BytesIO()
    resolution = picture.resolution
    metadata = {
        "icc_profile": picture.profile,
        "exif": picture.exif,
        "xmp": picture.xmp,
        **picture.native.get(NAME, {}),
    }
    if resolution and resolution.per_inch and all(1 <= dots <= _MOST_DOTS for dots in resolution[:2]):
        metadata["dpi"] = resolution[:2]
    else:
        metadata["exif"] = picture.exif_with_resolution()
    as_image(picture).save(content, NAME, quality=95, subsampling=0, **{k: v for k, v in metadata.items() if v})
    return content.getvalue()
