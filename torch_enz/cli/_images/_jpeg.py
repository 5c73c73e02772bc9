"""JPEG, through Pillow."""

import io
from typing import BinaryIO

import numpy as np

from ._picture import Picture, check_size

NAME = "JPEG"
SIGNATURES = (b"\xff\xd8\xff",)


def read(file: BinaryIO, max_pixels: float) -> Picture:
    from PIL.JpegImagePlugin import JpegImageFile  # Image.open would apply Pillow's own, lower limit

    image = JpegImageFile(file)
    check_size(image.width * image.height, max_pixels)
    pixels = np.array(image).reshape(1, image.height, image.width, -1)
    native = {NAME: {key: image.info[key] for key in ("dpi", "comment") if key in image.info}}
    return Picture(pixels, pixels.shape[-1], image.info.get("icc_profile"), image.info.get("exif"), native=native)


def fit(picture: Picture) -> Picture:
    picture.refuse_loss(NAME, (np.uint8,), alphas=0)
    return picture


def encode(picture: Picture) -> bytes:
    from PIL import Image

    mode = {1: "L", 3: "RGB", 4: "CMYK"}[picture.colours]
    image, content = (
        Image.frombytes(mode, picture.pixels.shape[2:0:-1], picture.pixels.tobytes()),
        io.BytesIO(),
    )
    metadata = {"icc_profile": picture.profile, "exif": picture.exif or b"", **picture.native.get(NAME, {})}
    image.save(content, NAME, quality=95, subsampling=0, **metadata)
    return content.getvalue()
