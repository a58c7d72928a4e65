"""GPX and GeoJSON, in metres."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..limits import Refusal, parsing
from ..point_file import PointFile, ReadOptions
from ..projection import are_degrees
from .tables import from_coordinates
from .text import decode

# Both parsers build a Python object for every number, at some twenty times the file's size.
MOST_BYTES = 2**28
_AXES = ("longitude", "latitude")
# A street between two crossings needs a few dozen points for its direction and curvature.
_SAMPLES_A_LINE = 60
# Enough to show any small map as curves, and few enough that the search takes seconds.
_FEWEST_SAMPLES, _MOST_SAMPLES = 5_000, 500_000
# How many lists stand around each run of positions.
_NESTING = {"Point": -1, "MultiPoint": 0, "LineString": 0, "MultiLineString": 1, "Polygon": 1, "MultiPolygon": 2}


def read_gpx(path: Path, options: ReadOptions) -> PointFile:
    """Only the fixes count: a chord between two of them would cut the corner that was driven."""
    import gpxpy

    with parsing("GPX"):
        gpx = gpxpy.parse(decode(path.read_bytes()).lstrip())
    fixes: list[Any] = [fix for track in gpx.tracks for segment in track.segments for fix in segment.points]
    fixes += [fix for route in gpx.routes for fix in route.points]
    degrees = np.array([(fix.longitude, fix.latitude) for fix in fixes or gpx.waypoints])
    file = from_coordinates("GPX", "track and route points" if fixes else "waypoints", degrees, _AXES)
    return file.noting(*[f"{len(gpx.waypoints):,} waypoints ignored"] * bool(fixes and gpx.waypoints)).projected()


def read_geojson(path: Path, options: ReadOptions) -> PointFile:
    with parsing("GeoJSON"):
        document = json.loads(decode(path.read_bytes()))
        if not isinstance(document, dict) or "type" not in document:
            raise Refusal("it is JSON, but not GeoJSON; save the points as CSV or .npy")
        runs = [(np.array([p[:2] for p in run], dtype=float), joined) for run, joined in _runs(document) if run]
        positions = np.concatenate([np.empty((0, 2)), *(run for run, _ in runs)])
        if not np.isfinite(positions).all():
            raise Refusal("it is damaged: a position is not a pair of numbers")
        system = ((document.get("crs") or {}).get("properties") or {}).get("name")
    if system:
        positions = _in_degrees(positions, system)
    if system or are_degrees(positions):
        file = from_coordinates("GeoJSON", "positions", positions, _AXES).projected()
    else:
        file = from_coordinates("GeoJSON", "positions", positions, "xy")
        file = file.noting("they cannot be degrees, and are taken as flat coordinates")
    parts = np.split(file.points.numpy(), np.cumsum([len(run) for run, _ in runs])[:-1])
    lines = [part for part, (_, joined) in zip(parts, runs, strict=True) if joined and np.ptp(part, axis=0).any()]
    if options.read_as == "points" or 2 * sum(map(len, lines)) < len(positions):
        return file
    sample = _along(lines)
    note = f"{len(sample):,} points spread evenly along its {len(lines):,} lines are searched"
    return file.noting(note, resampled=torch.from_numpy(sample))


def _runs(item: dict[str, Any] | None) -> Iterator[tuple[list[Any], bool]]:
    """Each list of positions, and whether lines join them."""
    if item is None:
        return
    kind = item["type"]
    if kind == "Feature":
        yield from _runs(item["geometry"])
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for member in item["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _runs(member)
    elif kind not in _NESTING:
        raise Refusal(f"{kind!r} is not a GeoJSON type")
    elif item["coordinates"]:
        runs = [[item["coordinates"]]] if kind == "Point" else [item["coordinates"]]
        for _ in range(_NESTING[kind]):
            runs = [run for group in runs for run in group]
        yield from ((run, not kind.endswith("Point")) for run in runs)


def _in_degrees(positions: np.ndarray, system: str) -> np.ndarray:
    """GIS programs still write the `crs` member of the first GeoJSON standard."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    try:
        transformer = Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except ProjError:
        raise ValueError(f"its coordinate system {system!r} is unknown; save it in WGS 84") from None
    return np.column_stack(transformer.transform(*positions.T.tolist()))


def _along(lines: list[np.ndarray]) -> np.ndarray:
    """Evenly spaced points, since a straight street has no vertices but its ends."""
    arcs = [np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()) for line in lines]
    lengths = np.array([arc[-1] for arc in arcs])
    total = lengths.sum()
    step = total / np.clip(_SAMPLES_A_LINE * total / np.median(lengths), _FEWEST_SAMPLES, _MOST_SAMPLES)
    samples = []
    for line, arc in zip(lines, arcs, strict=True):
        count = max(1, round(arc[-1] / step))
        places = (np.arange(count) + 0.5) * arc[-1] / count
        samples.append(np.column_stack([np.interp(places, arc, axis) for axis in line.T]))
    return np.concatenate(samples)
