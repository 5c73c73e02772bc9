"""An image file's content, whatever its format."""

import re
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 274, 282, 283, 296  # tags of EXIF and of TIFF
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))\d")


class TooLargeError(ValueError):
    pass


class Resolution(NamedTuple):
    across: float
    down: float
    per_inch: bool = True  # or else only their ratio counts


@dataclass(frozen=True)
class Picture:
    pixels: np.ndarray  # (frames, H, W, channels)
    colours: int  # leading channels: 1 grey, 3 RGB or 4 CMYK
    profile: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    resolution: Resolution | None = None
    orientation: int = 1
    bands: tuple[int, ...] = ()  # later channels that are measurements. The rest are alpha.
    premultiplied: bool = False
    bits: int | None = None  # where they do not fill the type
    nodata: float | None = None
    reduced: bool = False  # a smaller copy of another picture of the file
    native: dict[str, Any] = field(default_factory=dict)  # by format: what only that format can write back

    @property
    def measured(self) -> list[int]:
        return [*range(self.colours), *self.bands]

    @property
    def white(self) -> int:
        if self.pixels.dtype.kind == "f":
            return 1
        return 2**self.bits - 1 if self.bits else np.iinfo(self.pixels.dtype).max

    def refuse_loss(self, name: str, dtypes: tuple[type, ...], alphas: int) -> None:
        frames, _, _, channels = self.pixels.shape
        lost = {
            f"{frames} frames": frames > 1,
            f"{len(self.measured)} bands": bool(self.bands),
            f"{self.pixels.dtype} pixels": self.pixels.dtype not in dtypes,
            "this alpha channel": channels - len(self.measured) > alphas or self.premultiplied,
        }
        if any(lost.values()):
            raise ValueError(f"{name} cannot hold {' or '.join(k for k in lost if lost[k])}: write a .tif")

    def exif_with_resolution(self) -> bytes | None:
        """For formats that have no other place for it."""
        if self.resolution is None:
            return self.exif
        tags = _tags(self.exif)
        tags[X_RESOLUTION], tags[Y_RESOLUTION], tags[RESOLUTION_UNIT] = (
            *self.resolution[:2],
            1 + self.resolution.per_inch,
        )
        return bytes(tags.tobytes())


def check_size(pixels: float, max_pixels: float) -> None:
    if pixels > max_pixels:
        raise TooLargeError(
            f"it counts as {pixels / 1e6:g} megapixels, above the limit of {max_pixels / 1e6:g}: raise --max-megapixels"
        )


def tagged_resolution(across: Any, down: Any, unit: Any) -> Resolution | None:
    """From the values of the three tags."""
    inches = {1: 1.0, 2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}.get(int(unit or 2), 0)
    across, down = (float(value or 0) * inches for value in (across, down))
    return Resolution(across, down, unit != 1) if across > 0 and down > 0 and (unit != 1 or across != down) else None


def upright(picture: Picture) -> Picture:
    """Turn the pixels as the orientation tag asks, and drop the tag, so that every viewer agrees."""
    orientation = picture.orientation
    exif = picture.exif
    resolution = picture.resolution
    if exif:
        try:
            tags = _tags(exif)
            orientation = tags.pop(ORIENTATION, 1)
            resolution = resolution or tagged_resolution(*map(tags.get, (X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT)))
            if orientation in (5, 6, 7, 8) and X_RESOLUTION in tags and Y_RESOLUTION in tags:
                tags[X_RESOLUTION], tags[Y_RESOLUTION] = tags[Y_RESOLUTION], tags[X_RESOLUTION]
            exif = exif if orientation == 1 else tags.tobytes()
        except Exception:  # damaged metadata is no reason to refuse good pixels
            exif = None
    pixels = picture.pixels
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(1, 2)
        resolution = resolution and resolution._replace(across=resolution.down, down=resolution.across)
    if orientation in (3, 4, 7, 8):
        pixels = pixels[:, ::-1]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, :, ::-1]
    xmp = picture.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", picture.xmp)
    return replace(
        picture, pixels=np.ascontiguousarray(pixels), exif=exif, xmp=xmp, resolution=resolution, orientation=1
    )


def _tags(exif: bytes | None) -> Any:
    from PIL import Image

    tags = Image.Exif()
    tags.load(exif or b"")
    return tags
