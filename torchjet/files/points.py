"""Point clouds from text tables, .npy, .npz and .pt files. Nothing is ever unpickled."""

import math
import pickle
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import PathLike
from .columns import coordinates_among, has_label_name, named_axes, requested
from .text import read_table

MOST_TEXT_BYTES = 2**29
MOST_BINARY_BYTES = 2**32
MOST_ROWS = 50_000_000
MOST_COLUMNS = 16_384
_SHOWN_COLUMNS = 8


@dataclass(frozen=True)
class PointFile:
    """The points of a file, and an account of what was left out."""

    points: Tensor  # (N, D) float64
    columns: list[str]
    ignored: list[str]
    dropped: int  # rows with a missing or infinite coordinate
    skipped: int  # titles, units, repeated headers and totals

    def __str__(self) -> str:
        parts = [f"{len(self.points):,} rows used, {self.dropped:,} dropped for missing values"]
        parts += [f"{self.skipped} title, header or total rows skipped"] * bool(self.skipped)
        parts += [f"columns {_listed(self.columns)}"] + [f"ignored {_listed(self.ignored)}"] * bool(self.ignored)
        if self.columns[0].lower().startswith(("lon", "lng", "lat")):
            parts.append("degrees are taken as flat coordinates, so project them first for true angles")
        return "; ".join(parts)


def read_points(
    path: PathLike, columns: Sequence[str | int] | None = None, *, key: str | None = None, decimal: str | None = None
) -> PointFile:
    """`columns` are names or positions from 0; `key` names an array of an .npz or .pt; `decimal` is "." or ","."""
    path = Path(path)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    if not path.exists() or path.is_dir():
        raise ValueError(f"{path}: {'it is a folder' if path.is_dir() else 'no such file'}")
    try:
        if path.suffix.lower() in (".npy", ".npz", ".pt", ".pth"):
            return _from_array(_load_array(path, key), columns)
        _check_size(path.stat().st_size, MOST_TEXT_BYTES, "; save it as .npy")
        table = read_table(path.read_bytes(), MOST_COLUMNS)
        return _select(table.names, table.numeric, lambda c: table.values(c, decimal), columns, table.skipped)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _select(
    names: list[str] | None,
    numeric: list[bool],
    load: Callable[[list[int]], np.ndarray],
    wanted: Sequence[str | int] | None,
    skipped: int = 0,
) -> PointFile:
    labels = [(names[c] if names else "") or str(c) for c in range(len(numeric))]
    chosen = requested(wanted, names, len(numeric)) if wanted else named_axes(names or [])
    inspect = chosen is None
    if chosen is None:
        chosen = [c for c in range(len(numeric)) if numeric[c] and not (names and has_label_name(names[c]))]
    values = load(chosen) if chosen else np.empty((0, 0))
    if inspect and chosen:
        kept = coordinates_among(values, [labels[c] for c in chosen])
        chosen, values = [chosen[k] for k in kept], values[:, kept]
    if len(chosen) < 2:
        raise ValueError(f"need two coordinate columns, found {len(chosen)} among {_listed(labels)}; use --columns")
    whole = np.isfinite(values).all(1)
    if not whole.any():
        raise ValueError(f"no row has a value in each of the columns {_listed([labels[c] for c in chosen])}")
    ignored = [labels[c] for c in sorted(set(range(len(labels))) - set(chosen))]
    points = torch.from_numpy(np.ascontiguousarray(values[whole]))
    return PointFile(points, [labels[c] for c in chosen], ignored, int((~whole).sum()), skipped)


def _from_array(array: np.ndarray, columns: Sequence[str | int] | None) -> PointFile:
    if array.dtype.names and array.ndim == 1:
        names = list(array.dtype.names)
        numeric = [array.dtype[name].kind in "fiu" for name in names]
        return _select(names, numeric, lambda cs: np.stack([array[names[c]].astype(float) for c in cs], 1), columns)
    if array.ndim != 2 or array.dtype.kind not in "fiu" or 0 in array.shape:
        raise ValueError(f"expected real numbers of shape (N, D), got {array.dtype} of shape {array.shape}")
    if array.shape[0] <= 3 < array.shape[1]:
        raise ValueError(f"expected a row a point, got shape {array.shape}; transpose it")
    if array.shape[0] > MOST_ROWS or array.shape[1] > MOST_COLUMNS:
        raise ValueError(f"shape {array.shape} is past the limit of {MOST_ROWS:,} rows and {MOST_COLUMNS:,} columns")
    return _select(None, [True] * array.shape[1], lambda cs: np.asarray(array[:, cs], dtype=float), columns)


def _load_array(path: Path, key: str | None) -> np.ndarray:
    try:
        _check_size(path.stat().st_size, MOST_BINARY_BYTES)
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _check_size(sum(entry.file_size for entry in archive.infolist()), MOST_BINARY_BYTES)
        if path.suffix.lower() in (".pt", ".pth"):
            tensor = _named(torch.load(path, map_location="cpu", weights_only=True), key)
            if not isinstance(tensor, Tensor):
                raise ValueError(f"expected a tensor, got {type(tensor).__name__}")
            return (tensor.double() if tensor.is_floating_point() else tensor).detach().numpy()
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return loaded
        with loaded:
            return np.asarray(_named(loaded, key))
    except ValueError as error:
        if re.search("pickle|Python objects", str(error)):
            raise ValueError("it is not a plain array of numbers, and pickled data is never loaded") from None
        raise
    except pickle.UnpicklingError:
        raise ValueError("it is not a plain tensor, and pickled objects are never loaded") from None
    except (
        EOFError,
        RuntimeError,
        KeyError,
        IndexError,
        TypeError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise ValueError(f"it is truncated or not a {path.suffix} file ({type(error).__name__})") from None


def _named(loaded: Any, key: str | None) -> Any:
    if not hasattr(loaded, "keys"):
        return loaded
    keys = list(loaded.keys())
    key = key or (keys[0] if len(keys) == 1 else "points")
    if key not in keys:
        raise ValueError(f"it has no array {key!r}; choose one of {_listed(list(map(str, keys)))} with --key")
    return loaded[key]


def _check_size(size: int, most: int, remedy: str = "") -> None:
    if size > most:
        raise ValueError(f"its {math.ceil(size / 2**20):,} MiB are past the limit of {most // 2**20:,} MiB{remedy}")


def _listed(names: list[str]) -> str:
    if len(names) > _SHOWN_COLUMNS:
        return f"{', '.join(names[:3])}, ..., {names[-1]} ({len(names)})"
    return ", ".join(names)
