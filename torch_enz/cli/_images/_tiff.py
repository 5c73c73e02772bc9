"""TIFF, through tifffile, to and from other formats. ``_tiff_copy.py`` goes from TIFF to TIFF."""

import io
import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from ..._utils._extras import require
from ._picture import ORIENTATION, RESOLUTION_UNIT, X_RESOLUTION, Y_RESOLUTION, Picture, check_size, tagged_resolution

NAME = "TIFF"
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_COLOURS = {"MINISBLACK": 1, "MINISWHITE": 1, "MASK": 1, "PALETTE": 1, "RGB": 3, "YCBCR": 3, "SEPARATED": 4}
_ICC_PROFILE = 34675
_XMP = 700
_NODATA = 42113
_GEOREFERENCING = (33550, 33922, 34264, 34735)
_BANDS_IN_A_PIXEL = 4  # as in RGBA and CMYK; further bands count against the size limit as further pixels
_ASSOCIATED_ALPHA = 1  # of ExtraSamples, where 0 is a band and 2 a plain alpha


@contextmanager
def opened(file: BinaryIO) -> Iterator[Any]:
    """tifffile logs a broken chain of pages and goes on with the pages it has. Here that is an error."""
    tifffile = require("tifffile", "images")
    require("imagecodecs", "images")  # for LZW and JPEG
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        # For ScanImage, tifffile would guess the pages from their spacing, and miss the last.
        with tifffile.TiffFile(file, _multifile=False, is_scanimage=False) as tiff:
            yield tiff
    finally:
        logger.removeFilter(note)
    if errors:
        raise ValueError(f"the file is damaged or truncated ({errors[0]})")


def all_pages(tiff: Any, max_pixels: float) -> list[tuple[Any, int]]:
    """Each page, those of pyramids too, and the number of frames that lie in one run from its data on.

    ImageJ and others describe only the first frame of a long stack, and the series knows of the rest.
    """

    def with_children(pages: Any) -> Iterator[Any]:
        for page in [page.aspage() for page in pages]:
            yield page
            yield from with_children(page.pages or ())

    pages = list(with_children(tiff.pages))
    if not pages:
        raise ValueError("it has no image, or is truncated")
    runs = {
        s.keyframe.offset: s.size // s.keyframe.size for s in tiff.series if len(s) == 1 and s.dataoffset is not None
    }
    found = [(page, runs.get(page.offset, 1)) for page in pages]
    sizes = (frames * math.prod(p.shaped) / min(p.samplesperpixel, _BANDS_IN_A_PIXEL) for p, frames in found)
    check_size(sum(sizes), max_pixels)
    described = (tiff.imagej_metadata or {}).get("images", 0) * np.prod(pages[0].shaped[1:4])
    if described > sum(page.size * frames for page, frames in found):
        raise ValueError("the file is truncated: it has fewer frames than ImageJ's description says")
    return found


def colour_model(page: Any) -> str:
    """The name of the page's Photometric tag. tifffile gives a bare number where the tag is missing or unknown."""
    return _name("PHOTOMETRIC", page.photometric)


def codec(page: Any) -> str:
    """The name of the page's Compression tag, likewise."""
    return _name("COMPRESSION", page.compression)


def _name(enumeration: str, code: int) -> str:
    return next((item.name for item in getattr(require("tifffile", "images"), enumeration) if item == code), str(code))


def stored_picture(page: Any, frames: int) -> Picture:
    """The values as they are stored, with the indices of a palette as grey."""
    kind = colour_model(page)
    if kind not in _COLOURS or (kind == "YCBCR" and codec(page) != "JPEG"):
        raise ValueError(f"its colour model, {kind}, is not supported: convert it to RGB or grey")
    if page.dtype is None or page.dtype.kind not in "buif":
        raise ValueError(f"{page.dtype} pixels are not supported: convert them to real numbers")
    tag = page.tags.valueof
    nodata = None if tag(_NODATA) is None else float(tag(_NODATA).replace(",", "."))
    planes = _decoded(page, frames, nodata)
    planes = planes.reshape(frames, *page.shaped)  # separate samples, depth, H, W, interleaved samples
    pixels = np.moveaxis(planes, 1, -1).reshape(-1, *page.shaped[2:4], page.samplesperpixel)
    colours = min(_COLOURS[kind], page.samplesperpixel)
    extras = [0] * (page.samplesperpixel - len(page.extrasamples)) + list(page.extrasamples)
    resolution = [a / b if b else 0 for a, b in (tag(code, (0, 0)) for code in (X_RESOLUTION, Y_RESOLUTION))]
    return Picture(
        pixels.view(np.uint8) if pixels.dtype == bool else pixels,
        colours,
        tag(_ICC_PROFILE),
        xmp=tag(_XMP) if isinstance(tag(_XMP), bytes) else None,
        resolution=tagged_resolution(resolution[0], resolution[1], tag(RESOLUTION_UNIT)),
        orientation=int(tag(ORIENTATION, 1)),
        bands=tuple(index for index in range(colours, page.samplesperpixel) if extras[index] == 0),
        premultiplied=_ASSOCIATED_ALPHA in extras,
        bits=page.bitspersample
        if page.dtype.kind in "bu" and page.bitspersample in range(1, 8 * pixels.itemsize)
        else None,
        nodata=nodata,
        reduced=page.is_reduced,
    )


def _decoded(page: Any, frames: int, nodata: float | None) -> np.ndarray:
    """What the file leaves out, as an absent tile or under LERC's mask, is no-data, as GDAL reads it."""
    handle = page.parent.filehandle
    counts = [0] * len(page.dataoffsets) if page.parent.is_lsm and codec(page) != "NONE" else page.databytecounts
    if max(map(sum, zip(page.dataoffsets, counts))) > handle.size:  # LSM counts its bytes before compression
        raise ValueError("the file is truncated")
    if frames > 1:
        handle.seek(page.dataoffsets[0])
        return handle.read_array(page.parent.byteorder + page.dtype.char, frames * page.size)
    if nodata is not None and page.dtype.kind == "f":
        page.nodata = nodata
    elif nodata is not None and page.dtype.kind != "b" and not math.isnan(nodata):
        page.nodata = int(min(max(nodata, np.iinfo(page.dtype).min), np.iinfo(page.dtype).max))
    planes = page.asarray(squeeze=False)
    if codec(page) == "LERC" and page.dtype.kind == "f":
        _fill_under_lerc_masks(page, planes)
    return planes


def _fill_under_lerc_masks(page: Any, planes: np.ndarray) -> None:
    """LERC stores NaN as a mask, which tifffile does not read."""
    decode = require("imagecodecs", "images").lerc_decode
    for data, index in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        if data and (valid := decode(data, masks=True)[1]) is not None:
            sample, depth, top, left, _ = page.decode(None, index)[1]
            part = planes[sample, depth, top : top + valid.shape[0], left : left + valid.shape[1]]
            part[~valid[: part.shape[0], : part.shape[1]]] = np.nan


def colour_table(page: Any) -> np.ndarray | None:
    """(entries, 3), in 8 bits."""
    if colour_model(page) != "PALETTE" or page.colormap is None:
        return None
    return (page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T).astype(np.uint8)


def read(file: BinaryIO, max_pixels: float) -> Picture:
    """As it is shown."""
    with opened(file) as tiff:
        pages = all_pages(tiff, max_pixels)
        pages = [(page, frames) for page, frames in pages if not page.is_reduced] or pages
        pictures = [_shown(page, stored_picture(page, frames)) for page, frames in pages]
        located = any(code in pages[0][0].tags for code in _GEOREFERENCING)
    if len({(picture.pixels.shape[1:], picture.pixels.dtype) for picture in pictures}) > 1:
        raise ValueError("its pages differ in size or depth, which only a TIFF holds: write a .tif")
    only_here = ["georeferencing"] * located + ["a no-data value"] * (pictures[0].nodata is not None)
    return replace(pictures[0], pixels=np.concatenate([p.pixels for p in pictures]), native={NAME: only_here})


def _shown(page: Any, picture: Picture) -> Picture:
    pixels = picture.pixels
    table = colour_table(page)
    if table is not None:
        pixels = np.concatenate([table[pixels[..., 0]], pixels[..., 1:]], -1)
        return replace(picture, pixels=pixels, colours=3, bits=None, bands=tuple(i + 2 for i in picture.bands))
    if picture.bits:  # widen, keeping white white
        pixels = np.rint(pixels * (np.iinfo(pixels.dtype).max / picture.white)).astype(pixels.dtype)
    if colour_model(page) == "MINISWHITE":
        pixels[..., 0] = 1 - pixels[..., 0] if pixels.dtype.kind == "f" else ~pixels[..., 0]
    return replace(picture, pixels=pixels, bits=None)


def fit(picture: Picture) -> Picture:
    return picture


def encode(picture: Picture) -> bytes:
    pixels = picture.pixels
    content = io.BytesIO()
    resolution = picture.resolution
    require("tifffile", "images").imwrite(
        content,
        pixels[..., 0] if pixels.shape[-1] == 1 else pixels,
        photometric={1: "minisblack", 3: "rgb", 4: "separated"}[picture.colours],
        planarconfig="contig" if pixels.shape[-1] > 1 else None,
        extrasamples=["unassalpha"] * (pixels.shape[-1] - picture.colours) or None,
        iccprofile=picture.profile,
        resolution=resolution and resolution[:2],
        resolutionunit="inch" if resolution and resolution.per_inch else "none",
        extratags=[(_XMP, "B", len(picture.xmp), picture.xmp, True)] if picture.xmp else None,
        compression="zlib",
        bigtiff=pixels.nbytes > 2**31,
        metadata=None,
    )
    verify(content.getvalue(), [picture])
    return content.getvalue()


def verify(content: bytes, meant: Sequence[Picture]) -> None:
    """Read a written file back, and compare the frames, pixels and no-data value of each page with what was meant."""
    with opened(io.BytesIO(content)) as tiff:
        pages = all_pages(tiff, np.inf)
        if len(pages) != len(meant):
            raise ValueError(f"the written TIFF reads back with {len(pages)} pages, not {len(meant)}")
        for index, (page, picture) in enumerate(zip(pages, meant)):
            back = stored_picture(*page)
            if not np.array_equal(back.pixels, picture.pixels, equal_nan=True) or str(back.nodata) != str(
                picture.nodata
            ):
                raise ValueError(f"page {index} of the written TIFF does not read back as it was meant")
