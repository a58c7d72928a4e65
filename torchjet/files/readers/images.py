"""Pixels and their spacing from pictures, TIFF stacks and NIfTI volumes."""

import contextlib
import itertools
import logging
import math
import warnings
from collections.abc import Iterator
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from ..limits import MOST_BINARY_BYTES, Refusal, check_size, parsing
from ..point_file import PointFile, ReadOptions
from .masks import MOST_CHANNELS, from_image, one_channel

_CROP = "; crop or bin it"
_PICTURE_FORMATS = ("PNG", "GIF", "JPEG", "BMP", "WEBP", "PPM")
_GREY_MODES = ("1", "L", "I", "F", "I;16", "I;16B", "I;16L")
_MICROMETRES = {"nm": 1e-3, "\u00b5m": 1.0, "\u03bcm": 1.0, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}

Spacing = list[float] | None


def read_picture(path: Path, options: ReadOptions) -> PointFile:
    from PIL import Image, ImageOps, ImageSequence

    with parsing("picture"), warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            picture = Image.open(path, formats=_PICTURE_FORMATS)
        except Image.DecompressionBombError:
            limit = 2 * (Image.MAX_IMAGE_PIXELS or 0)
            raise Refusal(f"it is past the limit of {limit:,} pixels; crop it, or save it as TIFF") from None
        with picture:
            # The further frames of a camera's JPEG are previews.
            count = 1 if picture.format == "MPO" else getattr(picture, "n_frames", 1)
            check_size(count * math.prod(picture.size) * MOST_CHANNELS, MOST_BINARY_BYTES, _CROP, unpacked=True)
            is_grey = count == 1 and picture.mode in _GREY_MODES
            frames = (ImageOps.exif_transpose(frame) for frame in ImageSequence.Iterator(picture))
            pages, durations = [], []
            for frame in itertools.islice(frames, count):
                pages.append(np.asarray(frame if is_grey else frame.convert("RGBA")))
                durations.append(frame.info.get("duration") or 0)
    kind = f"{picture.format} image"
    if is_grey:
        # Pillow stores a 1-bit pixel as the byte 255, which is not a valid NumPy bool.
        return from_image(kind, pages[0].view(np.uint8) if pages[0].dtype == bool else pages[0], options)
    repeats = _repeats(durations)
    check_size(sum(repeats) * pages[0].nbytes, MOST_BINARY_BYTES, _CROP, unpacked=True)
    grey, note = one_channel(np.stack(pages) if count > 1 else pages[0], options.channel)
    notes = [note]
    if sum(repeats) > count:
        grey = grey.repeat(repeats, 0)
        notes.append("a frame that lasts longer counts as several pages")
    return from_image(kind, grey, options._replace(channel=None), notes=notes)


def _repeats(durations: list[float]) -> list[int]:
    """Writers of animations merge equal frames into one that lasts as long as they all did."""
    shortest = min(durations)
    are_multiples = shortest > 0 and all(duration % shortest == 0 for duration in durations)
    return [int(duration // shortest) if are_multiples else 1 for duration in durations]


def read_tiff(path: Path, options: ReadOptions) -> PointFile:
    import tifffile

    with parsing("TIFF"), _failing_on_logged_errors("tifffile"), tifffile.TiffFile(path) as tiff:
        first = tiff.series[0]
        # A stack that was written a page at a time has a series for each.
        is_paged = first.axes in ("YX", "YXS") and not tiff.is_ome and all(s.shape == first.shape for s in tiff.series)
        series = tiff.series if is_paged else [first]
        check_size(len(series) * first.nbytes, MOST_BINARY_BYTES, _CROP, unpacked=True)
        image, axes = first.asarray(), first.axes
        if len(series) > 1:
            image, axes = np.stack([image, *(page.asarray() for page in series[1:])]), "Z" + axes
        spacing, notes = _tiff_spacing(tiff)
        notes += [f"the first of its {len(tiff.series)} images"] * (len(series) < len(tiff.series))
        if first.keyframe.photometric not in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR):
            axes = axes.replace("S", "C")
    image, channel_notes = _pages_of(image, axes, options.channel)
    options = options._replace(channel=None) if channel_notes else options
    if options.spacing:
        notes = [note for note in notes if not note.startswith("lengths")]
    kind = "TIFF stack" if image.ndim == 3 else "TIFF image"
    return from_image(kind, image, options, spacing and spacing[: image.ndim], [*channel_notes, *notes])


def read_nifti(path: Path, options: ReadOptions) -> PointFile:
    import nibabel

    with parsing("NIfTI"), _failing_on_logged_errors("nibabel.global"):
        volume: Any = nibabel.load(path)
        stored = volume.dataobj
        is_scaled = (stored.slope, stored.inter) != (1, 0)
        item_bytes = np.dtype(float).itemsize if is_scaled else stored.dtype.itemsize
        check_size(math.prod(map(int, volume.shape)) * item_bytes, MOST_BINARY_BYTES, _CROP, unpacked=True)
        image = np.asarray(stored)
        spacing = [float(f"{step:.7g}") for step in volume.header.get_zooms()[:3]]
        unit = volume.header.get_xyzt_units()[0]
    notes = [f"lengths are in {unit}"] * (unit != "unknown" and not options.spacing)
    frames = image.reshape(*image.shape[:3], -1, order="F") if image.ndim > 3 else image[..., None]
    if frames.shape[-1] > 1:
        image, note = _chosen_channel(frames, options.channel)
        options, notes = options._replace(channel=None), [note, *notes]
    else:
        image = frames[..., 0]
    return from_image("NIfTI volume", image.T, options, _valid(spacing), notes)


@contextlib.contextmanager
def _failing_on_logged_errors(name: str) -> Iterator[None]:
    """On a truncated stack, tifffile logs an error and returns the pages that it has."""
    logger, log = logging.getLogger(name), BufferingHandler(capacity=2**62)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [log], False
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
    for record in log.buffer:
        message = record.getMessage()
        if record.levelno >= logging.ERROR or "missing" in message:
            raise ValueError(message.rpartition("> ")[2])


def _pages_of(image: np.ndarray, axes: str, channel: int | None) -> tuple[np.ndarray, list[str]]:
    """(rows, columns) or (pages, rows, columns) from tifffile's axes: S for colours, C for channels, T for times."""
    notes = []
    if "S" in axes:
        image, note = one_channel(np.moveaxis(image, axes.index("S"), -1), channel)
        axes, notes, channel = axes.replace("S", ""), [note], None
    others = [i for i, axis in enumerate(axes) if axis not in "YX"]
    if len(others) > 2:
        raise ValueError(f"it has the axes {axes}; save one time point of one channel")
    # Writers often label the pages of a plain stack as times or channels.
    has_channels = len(others) == 1 and axes[others[0]] == "C" and image.shape[others[0]] <= MOST_CHANNELS
    if len(others) == 2 or has_channels:
        axis = min(others, key=lambda i: (axes[i] != "C", axes[i] == "Z", image.shape[i]))
        image, note = _chosen_channel(np.moveaxis(image, axis, -1), channel)
        axes, notes = axes[:axis] + axes[axis + 1 :], [*notes, note]
    return np.moveaxis(image, [axes.index("Y"), axes.index("X")], [-2, -1]), notes


def _chosen_channel(image: np.ndarray, channel: int | None) -> tuple[np.ndarray, str]:
    if channel is None:
        raise ValueError(f"it has {image.shape[-1]} channels or time points; choose one with --channel, from 0")
    return one_channel(image, channel)


def _tiff_spacing(tiff: Any) -> tuple[Spacing, list[str]]:
    """From OME or ImageJ. A plain resolution is for printing, and gives only the shape of a pixel."""
    from tifffile import xml2dict

    if tiff.is_ome:
        image = xml2dict(tiff.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "XYZ"]
        units = [_MICROMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "um")) for axis in "XYZ"]
        steps = [size * unit for size, unit in zip(sizes, units, strict=True) if size and unit]
        if len(steps) >= 2:
            return _valid(steps), ["lengths are in micrometres"]
    per_x, per_y = tiff.pages.first.resolution
    described = tiff.imagej_metadata or {}
    if per_x > 0 and per_y > 0 and ("unit" in described or "spacing" in described):
        # ImageJ leaves out a depth of 1.
        steps = [1 / per_x, 1 / per_y, abs(float(described.get("spacing", 1)))]
        unit = str(described.get("unit", "")).replace("\\u00B5", "u")
        return _valid(steps), [f"lengths are in {unit}"] * bool(unit)
    return (_valid([1.0, per_x / per_y]) if 0 < per_y != per_x else None), []


def _valid(spacing: list[float]) -> Spacing:
    return spacing if all(0 < step < math.inf for step in spacing) else None
