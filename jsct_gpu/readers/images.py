"""TIFF, PNG, BMP and JPEG files as arrays that are read piece by piece."""

import json
import logging
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import BmpImagePlugin, JpegImagePlugin, PngImagePlugin, TiffImagePlugin

from ..files.text import printable, reading, require_file
from ..support import checks
from ..support.errors import InputError
from .frames import Calibrated, RawArray, require_numbers

TIFF_EXTENSIONS = (".tif", ".tiff")
PICTURE_EXTENSIONS = (".bmp", ".jpg", ".jpeg")
EXTENSIONS = (*TIFF_EXTENSIONS, ".png", *PICTURE_EXTENSIONS)
_ONE_BIN = "If they are energy bins, read each as a scan of its own with --energy-bin N, counted from 0"
_DECODERS = {
    b"\x89PNG": PngImagePlugin.PngImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
}


class _Channels(NamedTuple):
    """That a stack's header declares."""

    count: int = 1  # type: ignore[assignment]
    run: int = 1  # of pages that are of the same channel


@dataclass(frozen=True)
class _Pages:
    """Images, of which `decode` gives some rows. With two axes it is one image."""

    shape: tuple[int, ...]
    decode: Callable[[int, slice], np.ndarray]
    raw: RawArray | None = None  # if it is one image that is not compressed

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        if len(self.shape) == 2:
            return self.decode(0, window[0])[:, window[1]]
        return np.stack(
            [self.decode(index, window[1])[:, window[2]].copy() for index in range(self.shape[0])[window[0]]]
        )


def open_image(path: Path, files: ExitStack, energy_bin: int | None = None) -> Any:
    """One image with two axes, or the pages of a TIFF with three; of those, only the `energy_bin`'s.

    `files` closes what stays open.
    """
    image, channels = open_pages(path, files)
    if energy_bin is None and channels.count > 1:
        raise InputError(f"{printable(path)} has {channels.count} channels for each view. {_ONE_BIN}")
    if energy_bin is None or (len(image.shape) == 2 and not energy_bin):
        return image
    pages = image.shape[0] if len(image.shape) > 2 else 1
    count, run = channels if channels.count > 1 else (pages, 1)  # or all its pages are of one view
    if energy_bin >= count:
        raise InputError(f"energy_bin is {energy_bin}, and {printable(path)} has {count}; expected 0 to {count - 1}")

    def decode(index: int, rows: slice) -> np.ndarray:
        page = (index // run * count + energy_bin) * run + index % run
        return image[slice(page, page + 1), rows, slice(None)][0]

    return _Pages((*[pages // count] * (pages > count), *image.shape[1:]), decode)


def open_pages(path: Path, files: ExitStack) -> tuple[Any, _Channels]:
    """All of them, as they are stored."""
    require_file(path)
    with reading(path):
        with open(path, "rb") as file:
            start = file.read(4)
        decoder = next((decoder for mark, decoder in _DECODERS.items() if start.startswith(mark)), None)
        return (_open_picture(path, decoder), _Channels()) if decoder else _open_tiff(path, files)


def open_images(paths: Sequence[Path], energy_bin: int | None = None) -> Any:
    """A stack of one image from each file."""
    with ExitStack() as files:
        *pages, rows, columns = open_image(paths[0], files, energy_bin).shape
        if math.prod(pages) > 1 and paths[1:] and open_image(paths[-1], files).shape[:-2] == tuple(pages):
            raise InputError(f"the images like {printable(paths[0])} have {pages[0]} pages each. {_ONE_BIN}")
    shape, raws = (rows, columns), dict[int, RawArray]()  # so that each header is parsed once

    def decode(index: int, rows: slice) -> np.ndarray:
        with ExitStack() as files, reading(paths[index]):
            if index in raws:
                return raws[index][slice(None), rows, slice(None)][0]
            image = open_image(paths[index], files, energy_bin)
            if image.shape not in (shape, (1, *shape)):
                raise InputError(
                    f"{printable(paths[index])} has shape {image.shape}; expected one image of {shape}, like "
                    f"{printable(paths[0].name)}. Move it away, or choose the files with a pattern"
                )
            if raw := getattr(image, "raw", None):
                raws[index] = raw
            return image[*[slice(None)] * (len(image.shape) - 2), rows, slice(None)].reshape(-1, shape[1])

    return _Pages((len(paths), *shape), decode)


def _open_picture(path: Path, decoder: Any) -> _Pages:
    with decoder(path) as header:
        shape = header.size[::-1]

    def decode(_: int, rows: slice) -> np.ndarray:
        _require_room(path, shape, 8)
        with decoder(path) as image:
            image.verify()  # decoding alone skips the checksums
        with decoder(path) as image:
            return _grey(path, np.asarray(image.convert("RGB") if image.mode == "P" else image)[rows])

    return _Pages(shape, decode)


def _open_tiff(path: Path, files: ExitStack) -> tuple[Any, _Channels]:
    with _strict_tiff():
        file = files.enter_context(tifffile.TiffFile(path))
        imagej = file.imagej_metadata or {}
    pages = _tiff_pages(path, file)
    channels = (
        _channels(file) if len(pages.shape) > 2 and (file.is_imagej or file.is_ome or file.is_shaped) else _Channels()
    )
    # ImageJ stores signed values with an offset, and the straight line that undoes it.
    if imagej.get("cf") == 0 and imagej.get("c1") == 1 and (offset := imagej.get("c0")):
        return Calibrated(pages, 1.0, float(offset)), channels
    return pages, channels


def _channels(file: tifffile.TiffFile) -> _Channels:
    """Of two axes beside those of the image, the one that is called so, or else the shorter."""
    with _strict_tiff():
        series = file.series[0]
    axes = [
        (name, length)
        for name, length in zip(series.axes, series.shape, strict=True)
        if name not in "YXS" and length > 1
    ]
    if len(axes) != 2:
        return _Channels()
    place = min((0, 1), key=lambda own: (axes[own][0] not in "CE", axes[own][1]))
    return _Channels(axes[place][1], 1 if place else axes[1][1])


def _tiff_pages(path: Path, file: tifffile.TiffFile) -> Any:
    with _strict_tiff():
        first, count = file.pages.first, len(file.pages)
        frame = (int(first.imagelength), int(first.imagewidth))
        require_numbers(printable(path), first.dtype)
        images = (file.imagej_metadata or {}).get("images", 1)
        if count == 1 and first.is_stk:
            images = file.stk_metadata["NumberPlanes"] if file.stk_metadata else 1
        elif count == 1 and (first.shaped_description or "").startswith("{"):  # tifffile's own description
            images = math.prod(json.loads(first.description)["shape"]) // first.size
        if count == 1 and images > 1 and first.is_final:  # a single header, as ImageJ writes past 4 GB
            return RawArray(
                path, first.dataoffsets[0], (images, *frame), np.dtype(first.dtype).newbyteorder(file.byteorder)
            )
        if count < images:
            raise ValueError(f"it has {count} of its {images} pages")
        # tifffile stores a stack of three or four frames as the colour planes of one page.
        planes = first.samplesperpixel if count == 1 and first.planarconfig == 2 else 1

        raw = _raw(path, first) if count * planes == 1 else None

    def decode(index: int, rows: slice) -> np.ndarray:
        with _strict_tiff():
            page = file.pages[0 if planes > 1 else index].aspage()
            if (found := (page.imagelength, page.imagewidth)) != frame:
                raise InputError(f"page {index} of {printable(path)} has shape {found}; expected {frame}, as page 0")
            _check_segments(page, file.filehandle.size)
            if own := raw or _raw(path, page):
                return own[slice(None), rows, slice(None)][0]
            _require_room(path, page.shape, page.bitspersample // 8 + 1)
            if (strips := _decode_strips(page, range(frame[0])[rows])) is not None:
                return strips
            pixels = _decode_page(path, page, index)
            return pixels[index, rows] if planes > 1 else _grey(path, pixels.reshape(*frame, -1)[rows])

    return _Pages(frame if count * planes == 1 else (count * planes, *frame), decode, raw)


def _raw(path: Path, page: Any) -> RawArray | None:
    if not page.is_final or page.samplesperpixel > 1 or page.dataoffsets[0] + page.nbytes > page.parent.filehandle.size:
        return None
    return RawArray(
        path,
        page.dataoffsets[0],
        (1, page.imagelength, page.imagewidth),
        page.dtype.newbyteorder(page.parent.byteorder),
    )


def _decode_strips(page: Any, rows: range) -> np.ndarray | None:
    """Only those that hold the rows. None if that saves nothing, or takes a decoder that tifffile lacks."""
    height, handle = page.rowsperstrip, page.parent.filehandle
    if page.is_tiled or page.samplesperpixel > 1 or 2 * len(rows) > page.imagelength or page.jpegtables:
        return None
    strips = []
    for index in range(rows[0] // height, rows[-1] // height + 1):
        handle.seek(page.dataoffsets[index])
        try:
            strips.append(page.decode(handle.read(page.databytecounts[index]), index)[0].reshape(-1, page.imagewidth))
        except Exception as error:
            if "imagecodecs" in str(error):
                return None
            raise
    return np.concatenate(strips)[rows[0] % height :: rows.step][: len(rows)]


def _check_segments(page: Any, file_size: int) -> None:
    """tifffile reads a strip that is missing as zeros."""
    ends = [start + size if start and size else math.inf for start, size in zip(page.dataoffsets, page.databytecounts)]  # noqa: B905
    if len(ends) != math.prod(page.chunked) or max(ends) > file_size:
        raise ValueError("some of its pixels are missing")
    if page.compression == 1 and 8 * sum(page.databytecounts) < page.size * page.bitspersample:
        raise ValueError("some of its pixels are missing")


def _decode_page(path: Path, page: Any, index: int) -> np.ndarray:
    try:
        return page.asarray(maxworkers=1)
    except Exception as error:
        if "imagecodecs" not in str(error):
            raise
    # Pillow has LZW and JPEG, for which tifffile needs another package.
    with TiffImagePlugin.TiffImageFile(path) as image:
        image.seek(index)
        return np.asarray(image)


def _grey(path: Path, pixels: np.ndarray) -> np.ndarray:
    if pixels.ndim == 2:
        return pixels
    if pixels.shape[2] == 2 and np.ptp(pixels[..., 1]):  # and not just an opacity
        raise InputError(
            f"{printable(path)} has 2 samples for each pixel. If they are energy bins, save each by itself"
        )
    if pixels.shape[2] > 2 and np.any(pixels[..., 1:3] != pixels[..., :1]):
        raise InputError(
            f"{printable(path)} is a colour picture; expected grey values. Export the detector's counts, and any "
            "energy bins each by itself"
        )
    return pixels[..., 0]


def _require_room(path: Path, shape: tuple[int, ...], bytes_per_value: int) -> None:
    size = 2 * math.prod(shape) * bytes_per_value
    checks.require_host_memory(f"{printable(path)}, an image of {shape},", size, "Check that the file is sound.")


@contextmanager
def _strict_tiff() -> Iterator[None]:
    """tifffile logs damage, such as a cut-off list of pages, and goes on with what is left."""
    thread, faults = threading.get_ident(), []

    def collect(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            faults.append(record.getMessage())
        return record.thread != thread

    tifffile.logger().addFilter(collect)
    try:
        yield
    finally:
        tifffile.logger().removeFilter(collect)
    if faults:
        raise ValueError(faults[0])
