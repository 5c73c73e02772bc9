import struct
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps
from skimage import data

from torch_enz.cli import main

imagecodecs, tifffile = pytest.importorskip("imagecodecs"), pytest.importorskip("tifffile")
CLEAN = data.astronaut()[60:108, 180:240] / 255
NOISY = (CLEAN + np.random.default_rng(0).normal(0, 0.06, CLEAN.shape)).clip(0, 1)
BYTES = (NOISY * 255).round().astype(np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def denoise(arguments):
    return main(["denoise", *arguments.split()])


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("colours", "alphas"), [(1, 0), (1, 1), (3, 0), (3, 1)])
def test_depth_and_alpha_survive(suffix, dtype, colours, alphas):
    white = np.iinfo(dtype).max
    pixels = (np.dstack([NOISY[..., :colours], NOISY[::-1, :, :alphas]]) * white).round().astype(dtype)
    imagecodecs.imwrite("in.png", pixels)
    assert denoise(f"in.png -o same.{suffix} --sigma 0") == denoise(f"same.{suffix} -o out.{suffix}") == 0
    same, out = (np.atleast_3d(imagecodecs.imread(f"{name}.{suffix}")) for name in ("same", "out"))
    assert np.array_equal(same, pixels) and out.dtype == dtype
    assert np.array_equal(out[..., colours:], pixels[..., colours:])
    assert (out[..., :colours] / white - CLEAN[..., :colours]).std() < 0.04


def test_float_stacks_keep_their_range():
    stack = (NOISY.transpose(2, 0, 1) * 900 - 300).astype(np.float32)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    assert denoise("in.tif -o out.tif --method nonlocal") == 0
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.series[0].axes == "ZYX" and tiff.series[0].dtype == np.float32
        assert np.abs((tiff.asarray() + 300) / 900 - CLEAN.transpose(2, 0, 1)).mean() < 0.03


@pytest.mark.parametrize(
    ("pixels", "options", "expected"),
    [
        (BYTES.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, BYTES),
        (BYTES[..., 0], {"photometric": "miniswhite"}, 255 - BYTES[..., 0]),
        (BYTES[..., 0] > 99, {"photometric": "minisblack"}, (BYTES[..., 0] > 99) * 255),
        (BYTES[..., 0].astype(">u2"), {"compression": "lzw", "byteorder": ">"}, BYTES[..., 0]),
    ],
)
def test_kinds_of_tiff(pixels, options, expected):
    tifffile.imwrite("in.tif", pixels, **options)
    assert denoise("in.tif -o out.png --sigma 0") == 0
    assert np.array_equal(Image.open("out.png"), expected)


@pytest.mark.parametrize(("name", "options", "mode"), [("in.png", {"transparency": 3}, "RGBA"), ("in.tif", {}, "RGB")])
def test_palettes_give_true_colours(name, options, mode):
    Image.fromarray(BYTES).quantize(16).save(name, **options)
    assert denoise(f"{name} -o out.png --sigma 0") == 0
    assert np.array_equal(Image.open("out.png"), Image.open(name).convert(mode))


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_cmyk_keeps_its_colours(suffix):
    Image.fromarray(BYTES).convert("CMYK").save("in.jpg", quality=98)
    assert denoise(f"in.jpg -o out.{suffix}") == 0
    assert np.abs(np.array(Image.open(f"out.{suffix}").convert("RGB")) / 255 - CLEAN).mean() < 0.035


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("source", "target"), [("jpg", "png"), ("png", "tif"), ("tif", "jpg"), ("jpg", "jpg")])
def test_upright_with_its_profile(orientation, source, target):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(BYTES).save(f"in.{source}", exif=exif, icc_profile=PROFILE)
    assert denoise(f"in.{source} -o out.{target} --sigma 0") == 0
    out, shown = Image.open(f"out.{target}"), ImageOps.exif_transpose(Image.open(f"in.{source}"))
    assert out.info["icc_profile"] == PROFILE and out.getexif().get(274, 1) == 1
    assert np.abs(np.array(out, float) - np.array(shown)).mean() < 4


def test_overshoot_is_clipped_not_wrapped(monkeypatch):
    Image.fromarray(np.array([[0, 100, 255]], np.uint8)).save("in.png")
    overshoot = lambda image, *_, **__: SimpleNamespace(image=image * 1.026 - 0.01)  # noqa: E731
    monkeypatch.setattr("torch_enz.cli._denoise.denoise_and_report", overshoot)
    assert denoise("in.png -o out.png --sigma 0.1") == 0
    assert np.array(Image.open("out.png")).tolist() == [[0, 100, 255]]


def test_reference_scores(capsys):
    Image.fromarray(BYTES).save("in.png")
    Image.fromarray((CLEAN * 255).round().astype(np.uint8)).save("clean.png")
    assert denoise("in.png -o out.png --reference clean.png") == 0
    words = capsys.readouterr().out.split()
    expected = -10 * np.log10(np.mean((np.array(Image.open("out.png")) / 255 - CLEAN) ** 2))
    assert float(words[words.index("dB") - 1]) == pytest.approx(expected, abs=0.01) and "SSIM" in words


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
@pytest.mark.parametrize("fraction", [0, 0.004, 0.6])
def test_a_bad_file_does_not_stop_the_rest(folder, capsys, suffix, fraction):
    Image.fromarray(BYTES).save(f"good.{suffix}")
    content = (folder / f"good.{suffix}").read_bytes()
    (folder / f"bad.{suffix}").write_bytes(content[: int(fraction * len(content))])
    assert denoise(f"bad.{suffix} good.{suffix} -o out") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"bad.{suffix}" in line and [path.name for path in (folder / "out").iterdir()] == [f"good.{suffix}"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in.png -o in.png", "is an input"),
        ("in.png -o link.png", "is an input"),
        ("in.png -o .", "is an input"),
        ("in.png -o old.jpg", "alpha"),
        ("in.png -o out.txt", "must end in"),
        ("in.png -o out.gif", "GIF cannot hold"),
        (". -o out.png", "must be a folder"),
        ("in.png in.png -o old.jpg", "must be a folder"),
        ("in.png -o out.png --sigma 25", "divide it by 255"),
        ("in.png -o out.png --device nowhere", "--device"),
        ("in.png -o out.png --max-megapixels 0.001", "--max-megapixels"),
        ("huge.png -o out.png", "above the limit of 250"),
        ("gone.png -o out.png", "No such file"),
    ],
)
def test_refusals_are_one_line_and_write_nothing(folder, capsys, arguments, cause):
    Image.fromarray(BYTES).convert("RGBA").save("in.png")
    content = (folder / "in.png").read_bytes()
    (folder / "huge.png").write_bytes(content[:16] + struct.pack(">II", 20_000, 20_000) + content[24:33])
    (folder / "link.png").symlink_to("in.png")
    (folder / "old.jpg").write_text("kept")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert denoise(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and before == {path: path.read_bytes() for path in folder.iterdir()}


def test_two_inputs_of_one_name(folder, capsys):
    (folder / "other").mkdir()
    Image.fromarray(BYTES).save("in.png")
    Image.fromarray(BYTES[:9]).save("other/in.png")
    assert denoise("in.png other/in.png -o out --sigma 0") == 1
    assert "already written" in capsys.readouterr().err and np.array_equal(Image.open("out/in.png"), BYTES)


def test_a_failed_write_leaves_the_old_file(folder, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    Image.fromarray(BYTES).save("in.png")
    (folder / "out.png").write_text("kept")
    monkeypatch.setattr("os.fsync", full)
    assert denoise("in.png -o out.png --sigma 0") == 1
    assert (folder / "out.png").read_text() == "kept" and len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("suffix", ["webp", "bmp", "ppm", "tga", "jfif", "jp2", "pcx"])
def test_other_formats(suffix):
    Image.fromarray(BYTES).save(f"in.{suffix}", quality=100, lossless=True, subsampling=0)
    assert denoise(f"in.{suffix} -o out/") == 0
    out = Image.open(f"out/in.{suffix}")
    assert out.format == Image.open(f"in.{suffix}").format and (np.array(out) / 255 - CLEAN).std() < 0.035


def test_deep_colour_is_kept_or_refused(capsys):
    deep = (NOISY * 65535).astype(np.uint16)
    Path("in.ppm").write_bytes(b"P6\n# raw\n60 48\n65535\n" + deep.astype(">u2").tobytes())
    assert denoise("in.ppm -o same.ppm --sigma 0") == denoise("same.ppm -o out.tif --sigma 0") == 0
    assert np.array_equal(tifffile.imread("out.tif"), deep)
    Path("in.jp2").write_bytes(imagecodecs.jpeg2k_encode(deep))
    frame = Image.fromarray(BYTES)
    frame.save("moving.webp", save_all=True, append_images=[frame.rotate(180)])
    assert denoise("in.ppm -o out.bmp") == denoise("in.jp2 moving.webp -o out") == 1
    assert len(capsys.readouterr().err.splitlines()) == 3 and not Path("out").exists()


@pytest.mark.parametrize(
    ("source", "target"), [("jpg", "png"), ("png", "tif"), ("tif", "jpg"), ("png", "bmp"), ("png", "png")]
)
def test_resolution_turns_with_the_picture(source, target):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(BYTES).save(f"in.{source}", exif=exif, dpi=(300, 150))
    assert denoise(f"in.{source} -o out.{target} --sigma 0") == 0
    assert [float(dots) for dots in Image.open(f"out.{target}").info["dpi"]] == pytest.approx([150, 300], abs=0.02)


def test_a_folder_keeps_its_tree_and_the_level_is_printed(folder, capsys):
    (folder / "in/deep").mkdir(parents=True)
    for name in ("in/a.png", "in/deep/a.bmp", "in/.hidden.png"):
        Image.fromarray(BYTES).save(name)
    (folder / "in/notes.txt").write_text("no image")
    assert denoise("in -o in/out") == denoise("in -o in/out") == 0
    assert sorted(path.name for path in Path("in/out").rglob("*")) == ["a.bmp", "a.png", "deep"]
    levels = [float(line.split("sigma")[1].split()[0]) for line in capsys.readouterr().out.splitlines()]
    assert levels == pytest.approx([0.06] * 4, rel=0.15)


def test_what_a_folder_leaves_out_is_named(folder, capsys):
    (folder / "in/.cache").mkdir(parents=True)
    for name in ("a.png", "b.lsm", ".cache/c.png"):
        Image.fromarray(BYTES).save(folder / "in" / name, "PNG")
    assert denoise("in -o out --sigma 0") == 0 and [path.name for path in (folder / "out").iterdir()] == ["a.png"]
    assert [line.split(": ")[1:3] for line in capsys.readouterr().err.splitlines()] == [
        [str(Path("in", name)), "skipped"] for name in (".cache", "b.lsm")
    ]


def test_an_unforeseen_failure_does_not_stop_the_folder(folder, capsys, monkeypatch):
    for name in ("a.bmp", "b.png"):
        Image.fromarray(BYTES).save(name)
    monkeypatch.setattr("torch_enz.cli._images._pillow.Writer.fit", lambda *_: {}["unforeseen"])
    assert denoise("a.bmp b.png -o out --sigma 0") == 1 and "a.bmp" in capsys.readouterr().err
    assert (folder / "out/b.png").exists()


def test_pillows_own_limit_does_not_apply_and_is_put_back(monkeypatch):
    Image.fromarray(BYTES).save("in.bmp")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert denoise("in.bmp -o out.bmp --sigma 0") == 0 and Image.MAX_IMAGE_PIXELS == 100
