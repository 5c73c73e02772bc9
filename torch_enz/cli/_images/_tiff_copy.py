"""From TIFF to TIFF: a copy of the file's bytes, in which the pixel data alone are replaced.

Every tag, known or not, thus stays, except those that describe how the old data were stored. The copy is read back
before it is handed out.
"""

import io
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from scipy.spatial import KDTree

from .._console import first_line
from ._picture import Picture
from ._tiff import all_pages, colour_table, opened, stored_picture, verify
from ._tiff_pages import PageWriter

_RAMP = 20  # the most that neighbouring colours of a table differ where its indices are intensities


class TiffCopy:
    """``pictures`` has one stack for each kind of page. Pages of 1 bit, such as masks, stay as they are."""

    def __init__(self, file: BinaryIO, max_pixels: float) -> None:
        with opened(file) as tiff:
            kinds: dict[Any, list[tuple[int, Picture]]] = defaultdict(list)
            self._tables: dict[int, np.ndarray] = {}
            for index, (page, frames) in enumerate(all_pages(tiff, max_pixels)):
                picture = stored_picture(page, frames)
                table = colour_table(page)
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
        if not changed:
            return self._content
        for plain in (False, True):
            try:
                return self._written(changed, plain)
            except MemoryError:
                raise
            except Exception as error:  # each codec refuses in its own way
                cause = first_line(error)
        raise ValueError(
            f"it cannot be written back as a TIFF, so nothing was written ({cause}): save it uncompressed first"
        )

    def _written(self, changed: dict[int, np.ndarray], plain: bool) -> bytes:
        writer = PageWriter(self._content, plain)
        meant = []
        with opened(io.BytesIO(self._content)) as source:
            for index, (page, frames) in enumerate(all_pages(source, np.inf)):
                picture = stored_picture(page, frames)
                if index in changed:
                    picture = writer.write(
                        page, replace(picture, pixels=self._as_stored(index, changed[index], picture))
                    )
                meant.append(picture)
        content = writer.file.getvalue()
        verify(content, meant)
        return content

    def _as_stored(self, index: int, pixels: np.ndarray, old: Picture) -> np.ndarray:
        if index not in self._tables:
            return pixels
        stored = old.pixels
        stored[..., 0] = KDTree(self._tables[index]).query(pixels)[1]
        return stored


def _is_ramp(table: np.ndarray, indices: np.ndarray) -> bool:
    used = table[indices.min() : int(indices.max()) + 1].astype(int)
    return bool(np.abs(np.diff(used, axis=0)).max(initial=0) <= _RAMP)
