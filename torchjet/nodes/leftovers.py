"""The test of a junction on the points that it was not fitted to: those around it that no edge explains."""

import torch
from torch import Tensor

from ..edges.expect import log_ball
from ..edges.tubes import extent, halo
from ..graph.skeleton import Skeleton
from ..groups import group_sum
from ..sparse import Index
from ..tune import T
from .branches import Branches, evenly, walk
from .members import Claims


def leftover_misfit(
    skeleton: Skeleton, index: Index, claims: Claims, branches: Branches, length: Tensor, owner: Tensor | None
) -> Tensor:
    """(B,) the unexplained points in a ball, beyond the background, over those of half an average branch.

    Above 1, a branch has been missed, or the curves are a few strands picked out of a sheet or a blob.
    """
    real = branches.real
    seen = walk(skeleton, branches, evenly(length, 4))
    origin = walk(skeleton, branches, 0 * length[..., None]).position[:, 0, 0]
    blurred = (extent(skeleton).maximum(4 * skeleton.spacing)[seen.segment].mean(-1) * real).amax(-1)
    radius = (T("ball", 6.0) * blurred).minimum((length * real).amax(-1))
    ball, row = index.within(origin, radius)
    key = row if owner is None else row + len(index.points) * owner[seen.segment[:, 0, 0]][ball]
    keys, order = claims.key.sort()
    found = torch.searchsorted(keys, key).clamp(max=len(keys) - 1)
    explained = claims.explained[order[found]] * (keys[found] == key)
    left, held = (group_sum(x, ball, len(radius)) for x in (1 - explained, explained))
    # The least background that any of the branches sees, since a missed branch raises that of its neighbours.
    share = (skeleton.strays / skeleton.mass)[seen.segment].mean(-1)
    volume = (log_ball(radius, skeleton.normals + 1)[:, None] - log_ball(halo(skeleton)[seen.segment].mean(-1), skeleton.normals)).exp()
    each = held / real.sum(-1)
    background = (share * (each / radius)[:, None] * volume).where(real, torch.inf).amin(-1).minimum(T("bgmost", 1.0) * held)
    return (left - T("bgx", 2.0) * background).clamp(min=0) / (T("missed", 0.5) * each + 3 * left.sqrt() + 1e-9)
