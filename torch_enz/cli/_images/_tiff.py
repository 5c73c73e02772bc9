"""TIFF, through tifffile. The pages of a stack are frames."""

import io
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from ..._extras import require
from ._picture import ORIENTATION, Picture, check_size

NAME = "TIFF"
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "PALETTE": 3, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}
_ICC_PROFILE = 34675


def read(file: BinaryIO, max_pixels: float) -> Picture:
    tifffile = require("tifffile", "images")
    require("imagecodecs", "images")  # for LZW and JPEG
    with _logged_errors_raised(), tifffile.TiffFile(file) as tiff:
        pages = [page for page in tiff.pages if not page.is_reduced]
        if not pages:
            raise ValueError("it has no image, or is truncated")
        first, kind = pages[0], tifffile.PHOTOMETRIC(pages[0].photometric).name
        check_size(sum(page.imagewidth * page.imagelength * page.imagedepth for page in pages), max_pixels)
        if kind not in _COLOURS or (kind == "YCBCR" and first.compression.name != "JPEG"):
            raise ValueError(f"its colour model, {kind}, is not supported")
        if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages):
            raise ValueError("its pages differ in size or depth")
        pixels = np.concatenate([_frames(page, kind) for page in pages])
        orientation = int(first.tags.valueof(ORIENTATION, 1))
        native = {"resolution": first.resolution, "resolutionunit": first.resolutionunit}
        # ImageJ and OME keep a stack's axes in the description, which holds while the layout does.
        if orientation == 1 and kind != "PALETTE" and not first.is_shaped and first.planarconfig == 1:
            native["description"] = first.description.encode() or None
        premultiplied = tifffile.EXTRASAMPLE.ASSOCALPHA in first.extrasamples
        profile = first.tags.valueof(_ICC_PROFILE)
    return Picture(pixels, _COLOURS[kind], profile, None, orientation, premultiplied, {NAME: native})


def _frames(page: Any, kind: str) -> np.ndarray:
    if max(map(sum, zip(page.dataoffsets, page.databytecounts))) > page.parent.filehandle.size:
        raise ValueError("the file is truncated")
    planes = page.asarray(squeeze=False)  # (separate samples, depth, H, W, interleaved samples)
    pixels = np.moveaxis(planes, 0, -1).reshape(*planes.shape[1:4], -1)
    if kind == "PALETTE":
        colours = page.colormap.T[pixels[..., 0].astype(np.intp)]
        return (colours >> 8 if page.colormap.max() > 255 else colours).astype(np.uint8)
    if pixels.dtype.kind not in "buif" or (kind == "MINISWHITE" and pixels.dtype.kind == "f"):
        raise ValueError(f"{pixels.dtype} pixels of kind {kind} are not supported")
    if page.bitspersample not in (8, 16, 32, 64) and pixels.dtype.kind in "bu":  # widen, keeping white white
        dtype = np.dtype(np.uint8) if pixels.dtype == bool else pixels.dtype
        pixels = np.rint(pixels * (np.iinfo(dtype).max / (2**page.bitspersample - 1))).astype(dtype)
    if kind == "MINISWHITE":
        pixels[..., 0] = ~pixels[..., 0]
    return pixels


@contextmanager
def _logged_errors_raised() -> Iterator[None]:
    """tifffile logs a broken chain of pages and goes on with the pages it has."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if errors:
        raise ValueError(f"the file is damaged or truncated ({errors[0]})")


def fit(picture: Picture) -> Picture:
    return picture


def encode(picture: Picture) -> bytes:
    pixels, content = picture.pixels, io.BytesIO()
    alpha = "assocalpha" if picture.premultiplied else "unassalpha"
    alphas = pixels.shape[-1] - picture.colours
    require("tifffile", "images").imwrite(
        content,
        pixels[..., 0] if pixels.shape[-1] == 1 else pixels,
        photometric={1: "minisblack", 3: "rgb", 4: "separated"}[picture.colours],
        planarconfig="contig" if pixels.shape[-1] > 1 else None,
        extrasamples=[alpha, *["unspecified"] * (alphas - 1)] if alphas else None,
        iccprofile=picture.profile,
        compression="zlib",
        bigtiff=pixels.nbytes > 2**31,
        metadata=None,
        **picture.native.get(NAME, {}),
    )
    return content.getvalue()
