"""From a picture's stored values to intensities, and back."""

from dataclasses import replace

import numpy as np

from ._images import Picture


def intensities(picture: Picture) -> np.ndarray:
    """Of all channels but alpha, with white at 1, and NaN where there is no data."""
    stored = picture.pixels[..., picture.measured]
    values = np.divide(stored, picture.white, dtype=np.promote_types(stored.dtype, np.float32))
    values[_is_nodata(stored, picture)] = np.nan
    return values


def with_intensities(picture: Picture, values: np.ndarray) -> Picture:
    """``values`` is used up."""
    pixels = picture.pixels.copy()
    stored, missing = pixels[..., picture.measured], ~np.isfinite(values)
    if stored.dtype.kind != "f":
        values[missing] = 0
        values *= picture.white
        highest = picture.white if stored.itemsize < 8 else np.nextafter(picture.white, 0.0)
        values.round(out=values).clip(np.iinfo(stored.dtype).min, highest, out=values)
    if picture.premultiplied:
        alpha = next(i for i in range(pixels.shape[-1]) if i not in picture.measured)
        values[..., : picture.colours] = np.minimum(values[..., : picture.colours], pixels[..., alpha, None])
    new = values.astype(stored.dtype)
    pixels[..., picture.measured] = np.where(missing | _is_nodata(new, picture), stored, new)  # no data is made up
    return replace(picture, pixels=pixels)


def _is_nodata(stored: np.ndarray, picture: Picture) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.zeros(stored.shape, bool) if picture.nodata is None else stored == picture.nodata


def scores(clean: np.ndarray, before: np.ndarray, after: np.ndarray) -> str:
    from skimage.metrics import peak_signal_noise_ratio, structural_similarity

    known = np.isfinite(clean) & np.isfinite(before)
    values = clean[known]
    span = 1.0 if values.min() >= 0 and values.max() <= 1 else float(np.ptp(values)) or 1.0
    with np.errstate(divide="ignore"):
        psnr = [peak_signal_noise_ratio(values, image[known], data_range=span) for image in (before, after)]
    text = f"  PSNR {psnr[0]:.2f} -> {psnr[1]:.2f} dB"
    if min(clean.shape[1:3]) < 7 or not known.all():  # SSIM needs whole windows
        return text
    ssim = [
        np.mean([structural_similarity(*pair, data_range=span, channel_axis=-1) for pair in zip(clean, image)])
        for image in (before, after)
    ]
    return f"{text}  SSIM {ssim[0]:.4f} -> {ssim[1]:.4f}"
