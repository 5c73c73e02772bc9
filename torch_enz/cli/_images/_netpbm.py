"""Binary PGM and PPM, which raw converters write with 16 bits. Pillow would cut colour to 8."""

import re
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from ._picture import Picture, check_size
from ._pillow import Writer

NAME = "PPM"
SIGNATURES = (b"P5", b"P6")
_HEADER = re.compile(rb"P([56])" + rb"(?:\s|#[^\r\n]*[\r\n])+(\d+)" * 3 + rb"\s")
_LONGEST_HEADER = 2**16


def read(file: BinaryIO, max_pixels: float) -> Picture:
    header = _HEADER.match(file.read(_LONGEST_HEADER))
    if header is None or not 0 < int(header[4]) < 2**16:
        raise ValueError("its header is damaged")
    kind, width, height, white = map(int, header.groups())
    check_size(width * height, max_pixels)
    colours = 1 if kind == 5 else 3
    dtype = np.dtype(np.uint8 if white < 256 else np.uint16)
    file.seek(header.end())
    content = file.read()
    size = height * width * colours * dtype.itemsize
    if len(content) < size or content[size:].strip():
        raise ValueError(
            "the file is truncated" if len(content) < size else "it has several frames: convert it to TIFF"
        )
    pixels = np.frombuffer(content[:size], dtype.newbyteorder(">")).reshape(1, height, width, colours)
    return Picture(np.rint(pixels.clip(0, white) * ((256**dtype.itemsize - 1) / white)).astype(dtype), colours)


def fit(picture: Picture) -> Picture:
    picture.refuse_loss(NAME, (np.uint8, np.uint16), alphas=0)
    Writer(NAME).fit(replace(picture, pixels=picture.pixels[:, :1, :1].astype(np.uint8)))  # for CMYK and profiles
    return picture


def encode(picture: Picture) -> bytes:
    _, height, width, colours = picture.pixels.shape
    header = f"P{5 if colours == 1 else 6}\n{width} {height}\n{picture.white}\n"
    return header.encode() + picture.pixels.astype(picture.pixels.dtype.newbyteorder(">")).tobytes()
