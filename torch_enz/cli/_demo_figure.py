"""The demo's figure, drawn with Pillow so that it needs no extra."""

import io

from torch import Tensor

SIDE, _MARGIN = 256, 24  # of a panel, in pixels


def figure(truth: Tensor, signals: dict[str, Tensor], *image_rows: dict[str, Tensor]) -> bytes:
    """A PNG file with a row of signals, and rows of grey or colour images below it."""
    from PIL import Image, ImageDraw

    pitch = SIDE + _MARGIN
    sheet = Image.new("RGB", (len(signals) * pitch + _MARGIN, (1 + len(image_rows)) * pitch + 2 * _MARGIN), "white")
    draw = ImageDraw.Draw(sheet)
    reach = truth.abs().max().sqrt() * 1.05

    def points(signal: Tensor, left: int) -> list[tuple[float, float]]:
        heights = (signal.sign() * signal.abs().sqrt() / reach).clamp(-1, 1).tolist()
        return [
            (left + i * SIDE / len(heights), _MARGIN + (1 - h) * SIDE / 2)
            for i, h in enumerate(heights)
            if abs(h) > 0.02
        ]

    for column, (solver, signal) in enumerate(signals.items()):
        left, axis = _MARGIN + column * pitch, _MARGIN + SIDE / 2
        draw.text((left, 4), solver, "black", font_size=15)
        draw.line((left, axis, left + SIDE, axis), "silver")
        for u, v in points(truth, left):
            draw.line((u, axis, u, v), "black")
        for u, v in points(signal, left):
            draw.ellipse((u - 3, v - 3, u + 3, v + 3), outline="crimson")
    for row, images in enumerate(image_rows, 1):
        for column, (name, image) in enumerate(images.items()):
            left, top = _MARGIN + column * pitch, row * pitch + _MARGIN
            draw.text((left, top + 4), name, "black", font_size=15)
            panel = Image.fromarray((image.clamp(0, 1) * 255).round().byte().numpy())
            sheet.paste(panel.resize((SIDE, SIDE), Image.Resampling.NEAREST), (left, top + _MARGIN - 2))
    draw.text((_MARGIN, pitch), "Stems: truth. Circles: estimate. Square-root scale.", "dimgray", font_size=13)
    content = io.BytesIO()
    sheet.save(content, "PNG")
    return content.getvalue()
