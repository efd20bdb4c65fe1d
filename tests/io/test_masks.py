import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.ndimage import gaussian_filter

from torchcs.io.masks import read_mask

ROWS, COLUMNS = np.mgrid[:48, :64]
BAND = (COLUMNS >= 13) & (COLUMNS < 37)
SCATTER = np.random.default_rng(0).random((48, 64)) < 0.4
SHADING = 127 + 120 * np.sin(ROWS / 9) * np.cos(COLUMNS / 7)


def paint(mask, on, off, dtype="uint8"):
    return Image.fromarray(np.array([off, on], dtype)[mask.astype(int)])


TWINS = {
    "one-bit.png": Image.fromarray(SCATTER),
    "one-bit.bmp": Image.fromarray(SCATTER),
    "one-bit.tif": Image.fromarray(SCATTER),
    "zero-one.png": paint(SCATTER, 1, 0),
    "deep.png": paint(SCATTER, 255, 0, "uint16"),
    "float.tif": paint(SCATTER, 1, 0, "float32"),
    "palette.png": paint(SCATTER, (255, 255, 255), (0, 0, 0)).quantize(2),
    "red-on-black.png": paint(SCATTER, (128, 0, 0), (0, 0, 0)),
    "red-on-white.png": paint(SCATTER, (255, 255, 255), (255, 0, 0)),
    "black-in-alpha.png": paint(SCATTER, (0, 0, 0, 255), (0, 0, 0, 0)),
    "white-in-alpha.png": paint(SCATTER, (255, 255), (255, 0)),
    "opaque.png": paint(SCATTER, (255, 255, 255, 255), (0, 0, 0, 255)),
    "ringing.jpg": paint(SCATTER, 255, 0),
    "ink.jpg": paint(SCATTER, 255, 0).convert("CMYK"),
}


@pytest.mark.parametrize("name", TWINS)
def test_picture_equals_its_clean_twin(tmp_path, name):
    TWINS[name].save(tmp_path / name)
    assert_array_equal(read_mask(tmp_path / name), SCATTER, strict=True)


@pytest.mark.parametrize("sigma", [0.7, 2.5])
def test_soft_edges_are_cut_half_way(tmp_path, sigma):
    Image.fromarray(np.uint8(gaussian_filter(BAND * 255.0, sigma))).save(tmp_path / "a.png")
    assert_array_equal(read_mask(tmp_path / "a.png"), BAND)


@pytest.mark.parametrize("quality", [5, 90])
@pytest.mark.parametrize("level", [0, 255])
def test_uniform_jpeg(tmp_path, quality, level):
    Image.new("RGB", (9, 9), (level,) * 3).save(tmp_path / "a.jpg", quality=quality)
    assert_array_equal(read_mask(tmp_path / "a.jpg"), np.full((9, 9), level > 0))


def test_stack_gives_a_mask_for_each_page(tmp_path):
    stack = np.stack([BAND, SCATTER])
    tifffile.imwrite(tmp_path / "a.tif", np.uint8(stack), photometric="minisblack")
    assert_array_equal(read_mask(tmp_path / "a.tif"), stack)


@pytest.mark.parametrize("dtype", ["bool", "uint8", "float64", "complex64"])
@pytest.mark.parametrize("mask", [SCATTER, SCATTER[0], SCATTER.reshape(4, 12, 64)])
def test_arrays_keep_their_shape(tmp_path, dtype, mask):
    np.save(tmp_path / "a.npy", mask.astype(dtype))
    assert_array_equal(read_mask(tmp_path / "a.npy"), mask, strict=True)


def test_sparse_variable(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"x": SHADING, "m": scipy.sparse.csc_array(SCATTER)})
    assert_array_equal(read_mask(tmp_path / "a.mat", variable="m"), SCATTER)


@pytest.mark.parametrize(
    ("name", "image", "cause"),
    [
        ("photo.png", Image.fromarray(np.uint8(SHADING)), "photograph"),
        ("holed.png", Image.fromarray(np.uint8(SHADING * SCATTER)), "photograph"),
        ("labels.png", Image.fromarray(np.uint8(255 * BAND + 128 * (COLUMNS > 58))), "grey"),
        ("greys.png", paint(BAND, 200, 100), "100 to 200"),
        ("colours.png", paint(BAND, (255, 0, 0), (0, 255, 0)), "colours"),
        ("faint.jpg", paint(BAND, 1, 0), "JPEG noise"),
        ("nan.tif", paint(BAND, 1, np.nan, "float32"), "NaN"),
        ("both.png", Image.fromarray(np.uint8(np.dstack([SCATTER, BAND]) * 255)), "transparent"),
    ],
)
def test_ambiguous_masks_name_the_cause(tmp_path, name, image, cause):
    image.save(tmp_path / name)
    with pytest.raises(ValueError, match=f"{name} .*{cause}"):
        read_mask(tmp_path / name)
