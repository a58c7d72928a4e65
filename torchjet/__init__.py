"""Centre, branches, curvature and density slope of junctions, from point clouds and score models."""

from .junction import Junction, Status

__all__ = ["Junction", "Status"]
