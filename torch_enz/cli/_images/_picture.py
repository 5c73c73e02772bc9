"""An image file's content, whatever its format."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

ORIENTATION = 274  # the tag's number in EXIF and in TIFF


class TooLargeError(ValueError):
    pass


@dataclass(frozen=True)
class Picture:
    pixels: np.ndarray  # (frames, H, W, channels)
    colours: int  # leading channels: 1 grey, 3 RGB or 4 CMYK. The rest are alpha.
    profile: bytes | None = None
    exif: bytes | None = None
    orientation: int = 1
    premultiplied: bool = False
    native: dict[str, Any] = field(default_factory=dict)  # by format: what only that format can write back

    def refuse_loss(self, name: str, dtypes: tuple[type, ...], alphas: int) -> None:
        frames, _, _, channels = self.pixels.shape
        lost = {
            f"{frames} frames": frames > 1,
            f"{self.pixels.dtype} pixels": self.pixels.dtype not in dtypes,
            "this alpha channel": channels - self.colours > alphas or self.premultiplied,
        }
        if any(lost.values()):
            raise ValueError(f"{name} cannot hold {' or '.join(k for k in lost if lost[k])}: write a .tif")


def check_size(pixels: int, max_pixels: float) -> None:
    if pixels > max_pixels:
        raise TooLargeError(
            f"has {pixels / 1e6:g} megapixels, above the limit of {max_pixels / 1e6:g}: raise --max-megapixels"
        )


def upright(picture: Picture) -> Picture:
    """Turn the pixels as the orientation tag asks, and drop the tag, so that every viewer agrees."""
    from PIL import Image

    orientation, exif = picture.orientation, picture.exif
    if exif:
        tags = Image.Exif()
        try:
            tags.load(exif)
            orientation = tags.pop(ORIENTATION, 1)
            exif = exif if orientation == 1 else tags.tobytes()
        except Exception:  # damaged metadata is no reason to refuse good pixels
            exif = None
    pixels = picture.pixels.swapaxes(1, 2) if orientation in (5, 6, 7, 8) else picture.pixels
    if orientation in (3, 4, 7, 8):
        pixels = pixels[:, ::-1]
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, :, ::-1]
    return replace(picture, pixels=np.ascontiguousarray(pixels), exif=exif, orientation=1)
