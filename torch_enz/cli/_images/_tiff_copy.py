"""From TIFF to TIFF: a copy of the file's bytes, in which the pixel data alone are replaced.

Every tag, known or not, thus stays where it was. The copy is read back before it is handed out.
"""

import io
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from scipy.spatial import KDTree

from ..._extras import require
from .._errors import first_line
from ._picture import Picture
from ._tiff import all_pages, colour_table, opened, stored_picture

_RAMP = 20  # the most that neighbouring colours of a table differ where its indices are intensities
_LOSSY = ("JPEG", "JPEGXR", "JPEGXR_NDPI")
_SEGMENT_TAGS = ((324, 325), (273, 279))  # the offsets and byte counts of tiles, and of strips
_LONG, _LONG8 = 4, 16


class TiffCopy:
    """``pictures`` has one stack for each kind of page. Pages of 1 bit, such as masks, stay as they are."""

    def __init__(self, file: BinaryIO, max_pixels: float) -> None:
        with opened(file) as tiff:
            kinds: dict[Any, list[tuple[int, Picture]]] = defaultdict(list)
            self._tables: dict[int, np.ndarray] = {}
            for index, (page, frames) in enumerate(all_pages(tiff, max_pixels)):
                picture, table = stored_picture(page, frames), colour_table(page)
                if picture.bits == 1:
                    continue
                if table is not None and not tiff.is_imagej and not _is_ramp(table, picture.pixels[..., 0]):
                    self._tables[index] = table
                    picture = Picture(table[picture.pixels[..., 0]], 3, reduced=picture.reduced)
                kinds[page.hash, picture.reduced, str(picture.nodata), index in self._tables].append((index, picture))
        file.seek(0)
        self._content = file.read()
        self._frames = [[(index, len(picture.pixels)) for index, picture in kind] for kind in kinds.values()]
        self.pictures = [
            replace(kind[0][1], pixels=np.concatenate([picture.pixels for _, picture in kind]))
            for kind in kinds.values()
        ]

    def encode(self, pictures: Sequence[Picture]) -> bytes:
        changed: dict[int, np.ndarray] = {}
        for old, new, kind in zip(self.pictures, pictures, self._frames):
            if new is not old:
                parts = np.split(new.pixels, np.cumsum([count for _, count in kind])[:-1])
                changed |= {index: part for (index, _), part in zip(kind, parts)}
        copy = io.BytesIO(self._content)
        with opened(io.BytesIO(self._content)) as source, opened(copy) as target:
            written, taken = {}, set[int]()
            for index, ((page, frames), (twin, _)) in enumerate(
                zip(all_pages(source, np.inf), all_pages(target, np.inf))
            ):
                if index in changed:
                    written[index] = self._as_stored(index, changed[index], page, frames)
                    _replace_data(twin, _planes(page, written[index]), copy, taken)
        content = copy.getvalue()
        with opened(io.BytesIO(content)) as result:
            for index, (page, frames) in enumerate(all_pages(result, np.inf)):
                if index in written:
                    pixels = stored_picture(page, frames).pixels
                    if page.compression.name not in _LOSSY and not np.array_equal(
                        pixels, written[index], equal_nan=True
                    ):
                        raise ValueError(f"page {index} cannot be written back in its own encoding")
        return content

    def _as_stored(self, index: int, pixels: np.ndarray, page: Any, frames: int) -> np.ndarray:
        if index not in self._tables:
            return pixels
        stored = stored_picture(page, frames).pixels
        stored[..., 0] = KDTree(self._tables[index]).query(pixels)[1]
        return stored


def _is_ramp(table: np.ndarray, indices: np.ndarray) -> bool:
    used = table[indices.min() : int(indices.max()) + 1].astype(int)
    return bool(np.abs(np.diff(used, axis=0)).max(initial=0) <= _RAMP)


def _planes(page: Any, pixels: np.ndarray) -> np.ndarray:
    """(frames, separate samples, depth, H, W, interleaved samples)."""
    separate, *others = page.shaped
    return np.moveaxis(pixels.reshape(-1, *others, separate), -1, 1)


def _replace_data(page: Any, planes: np.ndarray, file: BinaryIO, taken: set[int]) -> None:
    """Each segment goes where the old one was, if it fits, and otherwise to the end."""
    if page.is_final and all(page.dataoffsets):  # one plain run, of any number of frames
        file.seek(page.dataoffsets[0])
        file.write(planes.astype(page.parent.byteorder + page.dtype.char).tobytes())
        return
    segments, offsets = _segments(page, planes[0]), []
    for segment, offset, room in zip(segments, page.dataoffsets, page.databytecounts):
        fits = len(segment) <= room and offset not in taken  # equal tiles may share their bytes
        offsets.append(file.seek(offset) if fits else file.seek(0, io.SEEK_END))
        file.write(segment.ljust(room, b"\0") if fits else segment)
        taken.add(offset)
    codes = next(codes for codes in _SEGMENT_TAGS if codes[0] in page.tags)
    for code, values in zip(codes, (offsets, [len(segment) for segment in segments])):
        page.tags[code].overwrite(values, dtype=_LONG8 if page.parent.is_bigtiff else _LONG)


def _segments(page: Any, planes: np.ndarray) -> list[bytes]:
    """The strips or tiles of ``planes`` in the page's own encoding, cut from a file that tifffile writes."""
    tifffile, content, jpeg = require("tifffile", "images"), io.BytesIO(), page.compression.name == "JPEG"
    colour = jpeg and page.samplesperpixel == 3 and page.planarconfig == 1
    arguments = {"level": 95, "outcolorspace": page.photometric.name} if colour else {"level": 95} if jpeg else None
    try:
        tifffile.imwrite(
            content,
            planes.reshape(page.shape),
            byteorder=page.parent.byteorder,
            bigtiff=True,
            photometric="rgb" if page.photometric.name in ("RGB", "YCBCR") else "minisblack",
            planarconfig=page.planarconfig if page.samplesperpixel > 1 else None,
            extrasamples=page.extrasamples if page.photometric.name == "RGB" and page.extrasamples else None,
            bitspersample=page.bitspersample,
            volumetric=page.imagedepth > 1,
            tile=page.tile,
            rowsperstrip=None if page.is_tiled else page.rowsperstrip,
            compression=page.compression,
            compressionargs=arguments,
            subsampling=(page.subsampling or (2, 2) if page.photometric.name == "YCBCR" else (1, 1))
            if colour
            else None,
            predictor=page.predictor,
            metadata=None,
        )
    except (ValueError, KeyError, NotImplementedError, RuntimeError) as error:
        raise ValueError(f"its {page.compression.name} encoding cannot be written: {first_line(error)}") from None
    content.seek(0)
    with opened(content) as tiff:
        spans, data = list(zip(tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts)), content.getvalue()
    if len(spans) != len(page.dataoffsets):
        raise ValueError(f"its {page.compression.name} strips cannot be written as they were cut")
    return [data[offset : offset + count] for offset, count in spans]
