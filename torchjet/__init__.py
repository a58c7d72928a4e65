"""Centre, branches, curvature and density slope of junctions, from point clouds and score models."""

from .detect import find_junctions
from .files.points import read_points
from .files.results import load_junctions, save_junctions
from .jets.two_scale import solve_jets
from .junction import Junction, Status
from .pipeline import recover
from .plotting import plot
from .scores.adapters import from_model
from .scores.conventions import check_model
from .scores.kde import KDEScore
from .scores.network import load_score

__all__ = [
    "Junction",
    "KDEScore",
    "Status",
    "check_model",
    "find_junctions",
    "from_model",
    "load_junctions",
    "load_score",
    "plot",
    "read_points",
    "recover",
    "save_junctions",
    "solve_jets",
]
