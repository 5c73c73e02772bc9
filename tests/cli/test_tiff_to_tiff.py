import struct

import numpy as np
import pytest
from PIL import Image, ImageSequence

from torch_enz.cli import main
from torch_enz.cli._images import _tiff_pages

tifffile = pytest.importorskip("tifffile")
imagecodecs = pytest.importorskip("imagecodecs")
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
        (noise(32, 40, dtype="f8"), {"compression": "zlib", "predictor": True, "rowsperstrip": 8}),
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


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (noise(32, 40, dtype="f4"), {"compression": "lerc", "compressionargs": {"compression": "zstd"}}),
        (
            noise(32, 40),
            {"compression": "lzma", "predictor": True, "bigtiff": True, "byteorder": ">", "rowsperstrip": 4},
        ),
        (noise(48, 48, 3, dtype="u1"), {"compression": "webp", "tile": (32, 32)}),
        (noise(48, 48, 3, dtype="u1"), {"compression": "jpeg", "extratags": [(42113, "s", 0, "0")]}),
    ],
)
def test_other_codecs_become_deflate(pixels, options):
    tifffile.imwrite("in.tif", pixels, **{"extratags": GEO} | options)
    assert denoise() == 0
    with tifffile.TiffFile("out.tif") as tiff:
        page = tiff.pages[0]
        assert (page.compression, page.predictor) == (8, 1) and page.photometric.name != "YCBCR"
        assert page.tags.valueof(50674, (4, 0))[1] == 0 and (65000 in page.tags or 42113 in page.tags)
        assert np.abs(page.asarray() - 120.0).mean() < 3
    if not options.get("bigtiff"):  # libtiff, as a second reader
        assert np.array_equal(Image.open("out.tif"), tifffile.imread("out.tif"))


@pytest.mark.parametrize(("dtype", "nodata"), [("f4", float(np.finfo("f4").min)), ("i2", 32767), ("u2", 65535.0)])
def test_an_absent_tile_is_no_data(dtype, nodata):
    tiles, tag = [*noise(3, 32, 32, dtype=dtype), None], (42113, "s", 0, repr(nodata))
    tifffile.imwrite("in.tif", iter(tiles), shape=(64, 64), dtype=dtype, tile=(32, 32), extratags=[tag])
    assert denoise() == 0
    out = tifffile.imread("out.tif")
    assert (out[32:, 32:] == nodata).all() and np.abs(out[:32] - 120.0).mean() < 2


def by_hand(segments, tags, header=b""):
    """A file of 32 × 32 pages, each directory before its data. ``header`` follows the signature."""
    content = b"II*\0" + struct.pack("<I", 8 + len(header)) + header
    for segment in segments:
        entries = {256: 32, 257: 32, 258: 8, 262: 1, 273: 0, 277: 1, 278: 32, 279: len(segment)} | tags
        entries[273] = start = len(content) + 6 + 12 * len(entries)
        content += struct.pack("<H", len(entries))
        for code, value in sorted(entries.items()):
            content += struct.pack("<HHII", code, *((2, len(header)) if code == 270 else (4, 1)), value)
        content += struct.pack("<I", 0 if segment is segments[-1] else start + len(segment)) + segment
    return content


def test_every_frame_of_an_old_scanimage_stack_without_a_compression_tag(folder):
    frames = [frame.tobytes() for frame in noise(7, 32, 32, dtype="u1")]
    (folder / "in.tif").write_bytes(by_hand(frames, {270: 8}, b"state.acq.numberOfFrames=7\r\0"))
    assert denoise() == 0
    assert [np.std(page) < 5 for page in ImageSequence.Iterator(Image.open("out.tif"))] == [True] * 7


def test_nan_under_a_lerc_mask_stays_nan(folder):
    pixels, valid = noise(32, 32, dtype="f4"), np.tri(32, k=12, dtype=bool)
    (folder / "in.tif").write_bytes(
        by_hand([imagecodecs.lerc_encode(pixels, masks=valid)], {258: 32, 259: 34887, 339: 3})
    )
    assert denoise() == 0 and np.array_equal(np.isfinite(tifffile.imread("out.tif")), valid)


def test_the_layout_of_a_cloud_optimized_file_is_no_longer_promised(folder):
    promise = b"GDAL_STRUCTURAL_METADATA_SIZE=000027 bytes\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    segment = imagecodecs.zlib_encode(noise(32, 32, dtype="u1").tobytes())
    (folder / "in.tif").write_bytes(by_hand([segment], {259: 8}, promise))
    assert denoise() == 0 and b"BLOCK_LEADER" not in (folder / "out.tif").read_bytes()
    assert np.std(Image.open("out.tif")) < 5


def test_a_file_that_does_not_read_back_is_not_written(folder, monkeypatch, capsys):
    tifffile.imwrite("in.tif", noise(32, 40), compression="lzw")
    encoded = _tiff_pages._encoded
    monkeypatch.setattr(_tiff_pages, "_encoded", lambda page, planes, keep: encoded(page, planes + 1, keep))
    assert denoise() == 1 and "does not read back" in capsys.readouterr().err and not (folder / "out.tif").exists()


@pytest.mark.parametrize(("bands", "status"), [(4, 0), (12, 1)])
def test_the_size_limit_counts_bands(bands, status):
    tifffile.imwrite("in.tif", noise(20, 20, bands), photometric="minisblack", planarconfig="contig")
    assert main(["denoise", "in.tif", "-o", "out.tif", "--max-megapixels", "0.001"]) == status
