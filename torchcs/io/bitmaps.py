"""PNG, JPEG, BMP and WebP through Pillow; 16-bit PNG, which it cuts short, through imagecodecs."""

import mmap
import struct
import zlib
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin
from PIL.ExifTags import Base as Tag
from PIL.ImageFile import ImageFile

from torchcs.io.errors import FileError, damaged
from torchcs.io.limits import DEFLATE_RATIO, check_length, check_limit
from torchcs.io.raster import Picture, interleaved, is_grey, look_up, upright, valid_resolution

_PLUGINS = {"PNG": "Png", "JPEG": "Jpeg", "BMP": "Bmp", "WebP": "WebP"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WebP": {"lossless": True, "exact": True},  # "exact" keeps colours under transparent pixels
}
_PNG_DEPTH_OFFSET = 24
_PNG_HEADER_LENGTH = 33
_METRES_PER_INCH = 0.0254


def read_bitmap(path: Path, kind: str, *, limit: int) -> Picture:
    """Read a file whose format is ``kind``."""
    with path.open("rb") as file:
        image = _open(file, kind)
        check_limit(path, image.width * image.height * len(image.getbands()), limit=limit)
        if getattr(image, "n_frames", 1) > 1:
            raise FileError(f"{path} is an animation; save its frames as a multi-page TIFF")
        if kind == "PNG":
            picture, image = _read_png(path, file, image)
        else:
            _check_complete(path, file, image)
            picture = _decode(image)
        exif = _exif(image)
    profile = image.info.get("icc_profile") or None
    if kind == "WebP" and _may_be_grey(profile) and is_grey(picture.pixels):
        # WebP has no grey mode and stores three equal channels instead.
        picture = replace(picture, pixels=picture.pixels[..., :1].copy(), mode="grey")
    if picture.mode == "grey" and not _may_be_grey(profile):
        profile = None  # A grey palette's RGB profile is invalid on a grey picture.
    picture = replace(picture, icc_profile=profile, resolution=_resolution(image, exif))
    return upright(picture, exif.get(Tag.Orientation))


def write_bitmap(path: Path, picture: Picture, kind: str) -> None:
    """Write a picture that the format ``kind`` can hold."""
    samples = np.ascontiguousarray(interleaved(picture)[0])
    height, width, count = samples.shape
    if samples.dtype == np.uint16:
        _write_deep_png(path, samples[..., 0] if count == 1 else samples, picture)
        return
    mode = "CMYK" if picture.mode == "CMYK" else ("L", "LA", "RGB", "RGBA")[count - 1]
    image = Image.frombuffer(mode, (width, height), samples, "raw", mode, 0, 1)
    options = dict(_OPTIONS.get(kind, {}))
    if picture.icc_profile:
        options["icc_profile"] = picture.icc_profile
    if picture.resolution and kind == "WebP":
        options["exif"] = exif = Image.Exif()
        exif[Tag.XResolution], exif[Tag.YResolution] = picture.resolution
    elif picture.resolution:
        options["dpi"] = picture.resolution
    image.save(path, format=kind, **options)


def _open(file: BinaryIO, kind: str) -> ImageFile:
    # Image.open would apply Pillow's size limit, a global that one thread cannot safely lift.
    name = _PLUGINS[kind]
    file.seek(0)
    return getattr(import_module(f"PIL.{name}ImagePlugin"), f"{name}ImageFile")(file)


def _check_complete(path: Path, file: BinaryIO, image: ImageFile) -> None:
    """Refuse a JPEG or BMP that is too short for its header. WebP checks this on opening."""
    size = path.stat().st_size
    if image.format == "JPEG":
        # Even a blank picture takes one bit for each block of 8×8.
        check_length(path, needed=image.width * image.height // 512, present=size)
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content.rfind(b"\xff\xd9", file.tell()) < 0:
                raise damaged(path, "the end marker is missing")
    elif image.format == "BMP":
        codec, _, offset, layout = image.tile[0]
        if codec == "raw" and isinstance(layout, tuple):
            check_length(path, needed=offset + layout[1] * image.height, present=size)


def _read_png(path: Path, file: BinaryIO, header: ImageFile) -> tuple[Picture, ImageFile]:
    """Return the picture, and the Pillow image that holds its metadata."""
    file.seek(_PNG_DEPTH_OFFSET)
    bits = file.read(1)[0]
    least = header.width * header.height * bits // 8 // DEFLATE_RATIO
    check_length(path, needed=least, present=path.stat().st_size)
    header.verify()
    image = _open(file, "PNG")
    if bits < 16:
        if image.mode == "L" and "transparency" in image.info:
            # Pillow stretches 2- and 4-bit pixels to 8 bits, but not the transparent value.
            top = 2**bits - 1
            image.info["transparency"] = (image.info["transparency"] & top) * (255 // top)
        return _decode(image), image

    import imagecodecs

    return Picture.from_array(imagecodecs.png_decode(path.read_bytes())), image


def _decode(image: Image.Image) -> Picture:
    image.load()
    if image.mode == "CMYK":
        return Picture(np.array(image)[None], mode="CMYK")
    if image.mode == "P":
        entries = np.reshape(image.getpalette() or [], (-1, 3))
        palette = np.zeros((256, 3), np.uint8)
        palette[: len(entries)] = entries
        picture = Picture.from_array(look_up(np.asarray(image), palette))
        if not image.has_transparency_data:
            return picture
        return replace(picture, alpha=np.array(image.convert("RGBA").getchannel("A"))[None])
    if image.mode == "1":
        image = image.convert("L")
    if "transparency" in image.info:
        image = image.convert("LA" if image.mode == "L" else "RGBA")
    return Picture.from_array(np.array(image))


def _exif(image: Image.Image) -> dict[int, Any]:
    """Return the tags in use here; damaged metadata is no reason to refuse good pixels."""
    tags = (Tag.Orientation, Tag.XResolution, Tag.YResolution, Tag.ResolutionUnit)
    try:
        # The PNG class's own method would decode a 16-bit picture a second time.
        exif = Image.Image.getexif(image)
        return {tag: exif[tag] for tag in tags if tag in exif}
    except (SyntaxError, ValueError, TypeError, OSError, struct.error):
        return {}


def _resolution(image: Image.Image, exif: dict[int, Any]) -> tuple[float, float] | None:
    if "dpi" in image.info:
        return valid_resolution(*image.info["dpi"])
    scale = {2: 1.0, 3: 2.54}.get(exif.get(Tag.ResolutionUnit, 2), 0.0)
    x, y = (float(exif.get(tag, 0)) * scale for tag in (Tag.XResolution, Tag.YResolution))
    return valid_resolution(x, y)


def _may_be_grey(profile: bytes | None) -> bool:
    return profile is None or profile[16:20] != b"RGB "


def _write_deep_png(path: Path, samples: np.ndarray, picture: Picture) -> None:
    import imagecodecs

    encoded = memoryview(imagecodecs.png_encode(samples))
    with path.open("wb") as file:
        # imagecodecs writes no metadata, so Pillow adds those chunks after the header.
        file.write(encoded[:_PNG_HEADER_LENGTH])
        if picture.icc_profile:
            PngImagePlugin.putchunk(file, b"iCCP", b"ICC\0\0", zlib.compress(picture.icc_profile))
        if picture.resolution:
            x, y = (round(dpi / _METRES_PER_INCH) for dpi in picture.resolution)
            PngImagePlugin.putchunk(file, b"pHYs", struct.pack(">IIB", x, y, 1))
        file.write(encoded[_PNG_HEADER_LENGTH:])
