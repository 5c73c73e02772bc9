"""Replace the pixel data of pages in a copy of a TIFF file, and keep their tags true."""

import io
import re
import struct
from dataclasses import replace
from typing import Any

import numpy as np

from ..._utils._extras import require
from ._picture import Picture
from ._tiff import codec, colour_model, opened, stored_picture

_COMMON_CODECS = ("NONE", "LZW", "ADOBE_DEFLATE", "PACKBITS", "ZSTD", "JPEG")
_JPEG_QUALITY = 95
# Tags and their values, from TIFF 6.0:
_COMPRESSION, _DEFLATE, _PHOTOMETRIC, _RGB, _JPEG_TABLES = 259, 8, 262, 2, 347
_TILES, _STRIPS = (324, 325), (273, 279)  # their offsets and byte counts
_OF_OTHER_CODECS = (317, 529, 530, 531, 532)  # the predictor, and the four tags of YCbCr
_LERC_PARAMETERS, _UNWRAPPED = 50674, [4, 0]  # the version, and no second codec
_SHORT = 3
_LONG = 4
_LONG8 = 16
_STRUCT_CODES = {_SHORT: "H", _LONG: "I", _LONG8: "Q"}
# A cloud-optimized GeoTIFF promises here that its tiles lie in order, each between two copies of its length.
_GDAL_LAYOUT = re.compile(rb"GDAL_STRUCTURAL_METADATA_SIZE=(\d{6}) bytes\n")


class PageWriter:
    """With ``plain``, every page is written with Deflate, at the end of the file, where it can overwrite nothing."""

    def __init__(self, content: bytes, plain: bool) -> None:
        self.file = io.BytesIO(content)
        self._plain = plain
        self._taken = set[int]()
        if promise := _GDAL_LAYOUT.search(content, 0, 64):
            self.file.seek(promise.start())
            self.file.write(bytes(len(promise[0]) + int(promise[1])))

    def write(self, page: Any, picture: Picture) -> Picture:
        """``page`` is one of the original file. Returns the picture as it should read back, which JPEG changes."""
        separate, *others = page.shaped
        planes = np.moveaxis(picture.pixels.reshape(-1, *others, separate), -1, 1)
        if page.is_final and all(page.dataoffsets):  # one uncompressed run, of any number of frames
            self.file.seek(page.dataoffsets[0])
            self.file.write(planes.astype(page.parent.byteorder + page.dtype.char).tobytes())
            return picture
        # JPEG would not return alpha or the no-data value exactly.
        exact = picture.nodata is not None or page.samplesperpixel not in (1, 3)
        keep = not self._plain and codec(page) in _COMMON_CODECS and not (exact and codec(page) == "JPEG")
        content = _encoded(page, planes[0], keep)
        with opened(io.BytesIO(content)) as tiff:
            new = tiff.pages[0]
            segments = [content[offset : offset + count] for offset, count in zip(new.dataoffsets, new.databytecounts)]
            if codec(new) == "JPEG":
                picture = replace(picture, pixels=stored_picture(new, 1).pixels)
        if len(segments) != len(page.dataoffsets):
            raise ValueError(f"its {codec(page)} strips cannot be written again in the same layout")

        long = _LONG8 if page.parent.is_bigtiff else _LONG
        (offsets, counts) = _TILES if page.is_tiled else _STRIPS
        places = [self._place(*parts) for parts in zip(segments, page.dataoffsets, page.databytecounts)]
        tags: dict[int, Any] = {offsets: (long, places), counts: (long, list(map(len, segments))), _JPEG_TABLES: None}
        if not keep:
            tags |= dict.fromkeys(_OF_OTHER_CODECS) | {
                _COMPRESSION: (_SHORT, [_DEFLATE]),
                _LERC_PARAMETERS: (_LONG, _UNWRAPPED),
            }
            tags |= {_PHOTOMETRIC: (_SHORT, [_RGB])} if colour_model(page) == "YCBCR" else {}
        self._set_tags(page, tags)
        return picture

    def _place(self, segment: bytes, offset: int, room: int) -> int:
        """Write a strip or tile where the old one was, if it fits, and otherwise at the end."""
        if self._plain or len(segment) > room or offset in self._taken:  # equal tiles may share their bytes
            return self._append(segment)
        self._taken.add(self.file.seek(offset))
        self.file.write(segment)
        return offset

    def _append(self, data: bytes) -> int:
        end = self.file.seek(0, io.SEEK_END)
        self.file.write(bytes(end % 2) + data)  # offsets are even
        return end + end % 2

    def _set_tags(self, page: Any, tags: dict[int, Any]) -> None:
        """Give each tag its (type, values), or drop it for ``None``. The page's directory never grows."""
        form = page.parent.tiff
        order = page.parent.byteorder
        entries = {}
        self.file.seek(page.offset)
        (count,) = struct.unpack(form.tagnoformat, self.file.read(form.tagnosize))
        for _ in range(count):
            entry = self.file.read(form.tagsize)
            entries[struct.unpack_from(order + "H", entry)[0]] = entry
        link = self.file.read(form.offsetsize)
        for code, new in tags.items():
            if new is None:
                entries.pop(code, None)
            elif code in entries:
                kind, values = new
                data = struct.pack(f"{order}{len(values)}{_STRUCT_CODES[kind]}", *values)
                if len(data) > form.tagoffsetthreshold:
                    data = struct.pack(form.offsetformat, self._append(data))
                entries[code] = struct.pack(form.tagformat1, code, kind) + struct.pack(
                    form.tagformat2, len(values), data
                )
        self.file.seek(page.offset)
        self.file.write(struct.pack(form.tagnoformat, len(entries)) + b"".join(entries.values()) + link)


def _encoded(page: Any, planes: np.ndarray, keep_codec: bool) -> bytes:
    """A TIFF of ``planes`` alone, cut into strips or tiles as ``page`` is, in its codec or else in Deflate."""
    model = colour_model(page)
    content = io.BytesIO()
    options: dict[str, Any] = (
        {"compression": page.compression, "predictor": page.predictor} if keep_codec else {"compression": _DEFLATE}
    )
    if keep_codec and codec(page) == "JPEG":
        options["compressionargs"] = {"level": _JPEG_QUALITY}
        if page.samplesperpixel == 3 and page.planarconfig == 1:
            options["compressionargs"]["outcolorspace"] = model
            options["subsampling"] = page.subsampling or (2, 2) if model == "YCBCR" else (1, 1)
    require("tifffile", "images").imwrite(
        content,
        planes.reshape(page.shape),
        byteorder=page.parent.byteorder,
        bigtiff=True,
        photometric="rgb" if model in ("RGB", "YCBCR") else "minisblack",
        planarconfig=page.planarconfig if page.samplesperpixel > 1 else None,
        extrasamples=page.extrasamples if model == "RGB" and page.extrasamples else None,
        bitspersample=page.bitspersample if page.bitspersample != 8 * planes.itemsize else None,
        volumetric=page.imagedepth > 1,
        tile=page.tile,
        rowsperstrip=None if page.is_tiled else page.rowsperstrip,
        metadata=None,
        **options,
    )
    return content.getvalue()
