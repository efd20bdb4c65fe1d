import struct
import subprocess
import sys
import zlib
from dataclasses import replace

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image, ImageCms, ImageOps

from torchcs.io.pictures import Picture, read_picture, write_picture

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(*shape, dtype="uint8"):
    top = np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1
    return (np.random.default_rng(0).random(shape) * top).astype(dtype)


def png(width, height, bits, rows, *extra):
    """A grey PNG, assembled as its specification says."""
    header = struct.pack(">IIBBBBB", width, height, bits, 0, 0, 0, 0)
    chunks = [b"IHDR" + header, *extra, b"IDAT" + zlib.compress(rows), b"IEND"]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_png_keeps_depth_and_sets_alpha_apart(tmp_path, dtype, samples):
    array = noise(5, 7, samples, dtype=dtype)
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(array))
    picture = read_picture(tmp_path / "in.png")
    colours = 1 if samples < 3 else 3
    assert_array_equal(picture.pixels, array[None, ..., :colours], strict=True)
    assert_array_equal(picture.alpha, array[None, ..., -1] if samples > colours else None)
    assert picture.pixels.flags.writeable
    write_picture(tmp_path / "Снимок.PNG", picture)
    written = imagecodecs.png_decode((tmp_path / "Снимок.PNG").read_bytes())
    assert_array_equal(np.atleast_3d(written), array, strict=True)


def test_two_bit_png_is_stretched_with_its_transparent_value(tmp_path):
    (tmp_path / "a.png").write_bytes(png(4, 1, 2, bytes([0, 0b00011011]), b"tRNS\0\2"))
    picture = read_picture(tmp_path / "a.png")
    assert picture.pixels.ravel().tolist() == [0, 85, 170, 255]
    assert picture.alpha.ravel().tolist() == [255, 255, 0, 255]


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp"])
@pytest.mark.parametrize(
    ("palette", "mode", "expected"),
    [([9, 9, 9, 200, 200, 200], "grey", [200, 9]), ([1, 2, 3, 4, 5, 6], "RGB", [4, 5, 6, 1, 2, 3])],
)
def test_palettes_are_resolved(tmp_path, suffix, palette, mode, expected):
    image = Image.frombytes("P", (2, 1), bytes([1, 0]))
    image.putpalette(palette)
    image.save(tmp_path / f"a{suffix}")
    picture = read_picture(tmp_path / f"a{suffix}")
    assert (picture.mode, picture.pixels.ravel().tolist()) == (mode, expected)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_orientation_matches_a_viewer(tmp_path, orientation, suffix):
    image = Image.fromarray(noise(5, 8, 3))
    image.getexif()[274] = orientation
    path = tmp_path / f"a{suffix}"
    image.save(path, exif=image.getexif())
    expected = ImageOps.exif_transpose(Image.open(path) if suffix == ".jpg" else image)
    assert_array_equal(read_picture(path).pixels[0], expected)


def test_cmyk_jpeg_stays_cmyk_and_warns_on_writing(tmp_path):
    Image.new("CMYK", (8, 8), (10, 200, 30, 90)).save(tmp_path / "a.jpg", quality=100)
    picture = read_picture(tmp_path / "a.jpg")
    assert (picture.mode, picture.alpha) == ("CMYK", None)
    with pytest.warns(UserWarning, match="lossy"):
        write_picture(tmp_path / "b.jpg", picture)
    assert Image.open(tmp_path / "b.jpg").getpixel((0, 0)) == pytest.approx(
        (10, 200, 30, 90), abs=1
    )


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int16", "float32"])
@pytest.mark.parametrize(
    "options", [{}, {"byteorder": ">"}, {"compression": "lzw"}, {"tile": (16, 16), "bigtiff": True}]
)
def test_tiff_stack(tmp_path, dtype, options):
    stack = noise(3, 17, 4, dtype=dtype)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", **options)
    picture = read_picture(tmp_path / "a.tif")
    assert_array_equal(picture.pixels, stack[..., None], strict=True)
    write_picture(tmp_path / "b.tif", picture)
    assert_array_equal(tifffile.imread(tmp_path / "b.tif"), stack, strict=True)


@pytest.mark.parametrize(
    ("stored", "shown"),
    [(np.uint16([[0, 5]]), [65535, 65530]), (np.array([[False, True]]), [255, 0])],
)
def test_min_is_white(tmp_path, stored, shown):
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="miniswhite")
    assert read_picture(tmp_path / "a.tif").pixels.ravel().tolist() == shown


def test_planar_tiff_with_thumbnail(tmp_path):
    planes = noise(3, 6, 5)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(planes, photometric="rgb", planarconfig="separate")
        file.write(noise(2, 2), subfiletype=1)
    assert_array_equal(read_picture(tmp_path / "a.tif").pixels, planes.transpose(1, 2, 0)[None])


def test_premultiplied_alpha_is_divided_out(tmp_path):
    stored = np.uint8([[[10, 20, 51, 51]]])
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", extrasamples=[1])
    assert read_picture(tmp_path / "a.tif").pixels.ravel().tolist() == [50, 100, 255]


def test_unlike_pages_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 6))
    tifffile.imwrite(tmp_path / "a.tif", noise(7, 8), append=True)
    with pytest.raises(ValueError, match=r"5×6.*page 2 is 7×8"):
        read_picture(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("suffix", "samples"),
    [(".tif", n) for n in range(1, 7)]
    + [(".webp", n) for n in range(1, 5)]
    + [(".bmp", 1), (".bmp", 3)],
)
def test_lossless_round_trip(tmp_path, suffix, samples):
    array = noise(6, 5, samples)
    array[0, 0, -1] = 0
    picture = Picture.from_array(array)
    write_picture(tmp_path / f"a{suffix}", picture)
    again = read_picture(tmp_path / f"a{suffix}")
    assert again.mode == picture.mode
    assert_array_equal(again.pixels, picture.pixels)
    assert_array_equal(again.alpha, picture.alpha)


@pytest.mark.filterwarnings("ignore:.*lossy")
@pytest.mark.parametrize(
    "case", [".png uint8", ".png uint16", ".tif uint16", ".jpg uint8", ".webp uint8"]
)
def test_profile_and_resolution_survive(tmp_path, case):
    suffix, dtype = case.split()
    picture = Picture.from_array(noise(4, 4, 3, dtype=dtype))
    path = tmp_path / f"a{suffix}"
    write_picture(path, replace(picture, icc_profile=PROFILE, resolution=(300, 150)))
    with Image.open(path) as image:
        assert image.info["icc_profile"] == PROFILE
    again = read_picture(path)
    assert again.icc_profile == PROFILE
    assert again.resolution == pytest.approx((300, 150), abs=0.02)


@pytest.mark.parametrize(
    ("name", "picture", "cause"),
    [
        ("a.png", Picture(noise(2, 3, 3, 1)), "2 pages"),
        ("a.png", Picture(noise(1, 3, 3, 1, dtype="float32")), "float32"),
        ("a.png", Picture(noise(1, 3, 3, 4), mode="CMYK"), "CMYK"),
        ("a.webp", Picture(noise(1, 3, 3, 1, dtype="uint16")), "uint16"),
        ("a.webp", Picture(noise(1, 1, 20_000, 1)), "1×20000"),
        ("a.jpg", Picture.from_array(noise(3, 3, 4)), "alpha"),
        ("a.xyz", Picture(noise(1, 3, 3, 1)), r"\.png"),
    ],
)
def test_loss_is_refused(tmp_path, name, picture, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        write_picture(tmp_path / name, picture)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("side", "cause"), [(100_000, "--max-values"), (20_000, "calls for")])
def test_png_header_that_claims_too_much(tmp_path, side, cause):
    (tmp_path / "a.png").write_bytes(png(side, side, 8, bytes(side + 1)))
    with pytest.raises(ValueError, match=cause):
        read_picture(tmp_path / "a.png")


def test_pillows_own_limit_does_not_apply(tmp_path, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    write_picture(tmp_path / "a.png", Picture.from_array(noise(9, 9)))
    assert read_picture(tmp_path / "a.png").pixels.shape == (1, 9, 9, 1)


def test_plain_png_needs_no_heavy_library(tmp_path):
    Image.new("RGB", (2, 2)).save(tmp_path / "a.png")
    script = """import sys
import torchcs.io.masks, torchcs.io.tables, torchcs.io.pictures as pictures
pictures.write_picture(sys.argv[1], pictures.read_picture(sys.argv[1]))
print(*{"tifffile", "imagecodecs", "scipy", "h5py"} & set(sys.modules))"""
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.png"])
    assert output.split() == []
