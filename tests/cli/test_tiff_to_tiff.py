import numpy as np
import pytest
from PIL import Image

from torch_enz.cli import main

tifffile = pytest.importorskip("tifffile")
pytest.importorskip("imagecodecs")
GEO = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)), (65000, "s", 0, "private")]
RAMP = np.arange(256, dtype=np.uint16) * np.array([[257], [100], [0]], np.uint16)
WHERE_THE_DATA_LIE = (273, 279, 324, 325)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def noise(*shape, dtype="u2"):
    return np.random.default_rng(0).normal(120, 10, shape).round().astype(dtype)


def denoise(target="out.tif"):
    return main(["denoise", "in.tif", "-o", target])


def description(path):
    with tifffile.TiffFile(path) as tiff:
        tags = [
            {t.code: repr(t.value) for t in page.aspage().tags if t.code not in WHERE_THE_DATA_LIE}
            for page in tiff.pages
        ]
        return tags, [(level.axes, level.shape, level.dtype) for series in tiff.series for level in series.levels]


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (noise(3, 32, 40), {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}}),
        (noise(2, 2, 32, 40), {"imagej": True, "metadata": {"axes": "TCYX", "Labels": list("abcd")}}),
        (noise(2, 32, 40), {"ome": True, "compression": "zlib", "predictor": True, "metadata": {"axes": "CYX"}}),
        (noise(32, 40, 5), {"photometric": "minisblack", "planarconfig": "contig", "extratags": GEO}),
        (noise(5, 32, 40, dtype="i2"), {"photometric": "minisblack", "planarconfig": "separate", "compression": "lzw"}),
        (noise(40, 40, 4), {"photometric": "rgb", "extrasamples": [0], "tile": (16, 32), "byteorder": ">"}),
        (
            noise(32, 40, dtype="f4"),
            {"photometric": "miniswhite", "compression": "zstd", "predictor": True, "bigtiff": True},
        ),
        (noise(32, 40, dtype="u1"), {"colormap": RAMP, "extratags": [(274, "H", 1, 6)], "compression": "packbits"}),
        (noise(32, 40, 4, dtype="u1"), {"photometric": "separated", "compression": "zlib", "rowsperstrip": 5}),
        (noise(48, 48, 3, dtype="u1"), {"compression": "jpeg", "compressionargs": {"level": 98}, "tile": (32, 32)}),
        (
            noise(2, 32, 32),
            {"volumetric": True, "tile": (2, 16, 16), "photometric": "minisblack", "compression": "zlib"},
        ),
        (noise(32, 40), {"bitspersample": 12}),
    ],
)
def test_only_the_pixels_change(pixels, options):
    tifffile.imwrite("in.tif", pixels, **options)
    assert denoise() == 0 and description("in.tif") == description("out.tif")
    assert np.abs(tifffile.imread("out.tif") - 120.0).mean() < 1.5


def test_pyramids_and_pages_of_other_sizes():
    with tifffile.TiffWriter("in.tif") as tiff:
        tiff.write(noise(64, 64), subifds=1, compression="zlib")
        tiff.write(noise(32, 32), subfiletype=1, compression="zlib")
        tiff.write(noise(24, 40, 3, dtype="u1"))
    assert denoise() == 0 and description("in.tif") == description("out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        assert [level.asarray().std() < 3 for series in tiff.series for level in series.levels] == [True] * 3


def test_no_data_and_alpha_stay():
    pixels = noise(40, 40, 2, dtype="i2")
    pixels[::3, ::5, 0] = pixels[:9, :9, 0] = -9999
    tifffile.imwrite("in.tif", pixels, extrasamples=[2], photometric="minisblack", extratags=[(42113, "s", 0, "-9999")])
    assert denoise() == 0
    out, missing = tifffile.imread("out.tif"), pixels[..., 0] == -9999
    assert np.array_equal(out[..., 0] == -9999, missing) and np.array_equal(out[..., 1], pixels[..., 1])
    assert np.abs(out[..., 0][~missing] - 120).mean() < 2


def test_indexed_colours_are_denoised_as_colours():
    Image.fromarray(noise(40, 40, 3, dtype="u1")).quantize(200, Image.Quantize.FASTOCTREE).save("in.tif")
    assert denoise() == 0 and description("in.tif") == description("out.tif")
    before, after = (np.array(Image.open(name).convert("RGB")) - 120.0 for name in ("in.tif", "out.tif"))
    assert np.abs(after).mean() < np.abs(before).mean() / 2


@pytest.mark.parametrize(
    ("pixels", "options", "cause"),
    [
        (noise(3, 20, 20), {"imagej": True, "truncate": True}, "3 frames"),
        (noise(20, 20, 2), {"photometric": "minisblack", "planarconfig": "contig", "extrasamples": [0]}, "2 bands"),
        (noise(20, 20), {"extratags": GEO}, "georeferencing"),
    ],
)
def test_what_png_would_lose_is_refused(folder, capsys, pixels, options, cause):
    tifffile.imwrite("in.tif", pixels, **options)
    assert denoise("out.png") == 1 and cause in capsys.readouterr().err and len(list(folder.iterdir())) == 1


def test_a_stack_cut_short_is_refused(folder):
    tifffile.imwrite("in.tif", noise(4, 20, 20), imagej=True, truncate=True)
    (folder / "in.tif").write_bytes((folder / "in.tif").read_bytes()[:-900])
    assert denoise() == 1 and not (folder / "out.tif").exists()
