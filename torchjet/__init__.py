"""Centre, branches, curvature and density slope of junctions, from point clouds and score models."""

from .jets.two_scale import solve_jets
from .junction import Junction, Status
from .pipeline import recover
from .scores.kde import KDEScore

__all__ = ["Junction", "KDEScore", "Status", "recover", "solve_jets"]
