"""Laser scans in LAS and LAZ."""

from pathlib import Path
from typing import Any

import numpy as np

from ..limits import Refusal, check_count, parsing
from ..point_file import PointFile, ReadOptions
from .tables import from_coordinates

# Read in parts, so that the many other attributes of a point are never all in memory.
_POINTS_AT_ONCE = 1_000_000


def read_las(path: Path, options: ReadOptions) -> PointFile:
    import laspy

    with parsing("LAS"), laspy.open(path, read_evlrs=True) as reader:
        header = reader.header
        check_count(header.point_count, "points", "; thin or crop the scan")
        needed = header.offset_to_point_data + header.point_count * header.point_format.size
        if not header.are_points_compressed and path.stat().st_size < needed:
            raise Refusal(f"it is truncated: its {header.point_count:,} points need {needed:,} bytes")
        parts = [np.column_stack([part.x, part.y, part.z]) for part in reader.chunk_iterator(_POINTS_AT_ONCE)]
    kind = "LAZ scan" if header.are_points_compressed else "LAS scan"
    file = from_coordinates(kind, "points", np.concatenate([np.empty((0, 3)), *parts]), "xyz", options.columns)
    if not _is_in_degrees(header):
        return file
    if file.columns[:2] != ["x", "y"]:
        raise ValueError("it is in longitude and latitude, so --columns must start with x,y")
    return file.projected()


def _is_in_degrees(header: Any) -> bool:
    from pyproj.exceptions import CRSError

    try:
        system = header.parse_crs()
    except CRSError:
        # Scanners often write a local system that no registry knows; its unit is a length.
        return False
    return system is not None and system.is_geographic
