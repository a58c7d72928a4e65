"""Which points speak for which branch: those of its own edge, less what other edges explain."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..edges.expect import shares
from ..edges.tubes import halo_pairs
from ..graph.skeleton import Skeleton
from ..groups import group_sum, spread
from ..sparse import Index
from .branches import Branches


class Claims(NamedTuple):
    """What the edges claim of the points, edge by edge and in order along each: (P,)."""

    place: Tensor  # arc length through all the edges, with a gap between them
    point: Tensor  # the point's number among those that some edge claims
    share: Tensor  # the probability that it came from this segment
    explained: Tensor  # and that it came from any
    position: Tensor  # (P, D)
    key: Tensor  # owner * N + the point's row in the cloud

    @classmethod
    def of(cls, skeleton: Skeleton, index: Index, owner: Tensor | None = None, wanted: Tensor | None = None) -> "Claims":
        """Segments of different `owner` (M,) do not compete for points; only the `wanted` owners claim any."""
        pairs = halo_pairs(skeleton, index, owner, None if wanted is None else wanted[owner])
        found = [(run.own, run.t.clamp(0, 1)) for run in shares(skeleton, pairs)] or [(skeleton.mass[:0], skeleton.mass[:0])]
        share, t = map(torch.cat, zip(*found, strict=True))
        segment = pairs.segment
        place = _edge_places(skeleton)[skeleton.edge[segment]] + skeleton.arc[segment] + t * skeleton.length[segment]
        place, order = place.sort()
        explained = group_sum(share, pairs.point, len(share))[pairs.point]
        return cls(place, pairs.point[order], share[order], explained[order], pairs.position.T[order], pairs.key[order])


class Members(NamedTuple):
    """Pairs of a branch and a point, sorted by junction and then by point: (P,)."""

    branch: Tensor  # junction * S + slot
    point: Tensor  # ascending; a point has one number for each junction that it belongs to
    position: Tensor  # (D, P) in the junction's frame
    arc: Tensor  # a guess of its distance along the branch, in that frame
    weight: Tensor  # the probability that no other edge made it


def _edge_places(skeleton: Skeleton) -> Tensor:
    return (2 * skeleton.edge_length).cumsum(0) - 1.5 * skeleton.edge_length


def claim_ranges(skeleton: Skeleton, claims: Claims, branches: Branches, length: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The place at which each branch starts, and the first and the number of its claims up to `length`, all (B, S)."""
    whole = skeleton.edge_length[branches.edge]
    here = _edge_places(skeleton)[branches.edge] + branches.start
    # Points behind an edge's end were put at the end itself, give or take rounding.
    ends = torch.stack([-1e-6 * whole, length], -1) * branches.sign[..., None] + branches.start[..., None]
    ends = ends.clamp(-0.1 * whole[..., None], 1.1 * whole[..., None]) + (here - branches.start)[..., None]
    first, last = torch.searchsorted(claims.place, ends.sort(-1).values).unbind(-1)
    return here, first, (last - first) * branches.real


def members(
    skeleton: Skeleton, claims: Claims, branches: Branches, length: Tensor, hub: Tensor, frame: tuple[Tensor, Tensor, Tensor]
) -> Members:
    """The points of each branch up to `length` (B, S). Up to `hub` (B,), they may belong to any of its sisters too.

    `frame` holds the junctions' origins (B, D), units (B,) and first directions (B, S, D).
    """
    origin, size, directions = frame
    slots, total = branches.edge.shape[1], len(claims.place)
    here, first, counts = (x.flatten() for x in claim_ranges(skeleton, claims, branches, length))
    branch, rank = spread(counts)
    claim, junction = first[branch] + rank, branch // slots
    arc = (claims.place[claim] - here[branch]).abs()
    keys, point = (junction * total + claims.point[claim]).unique(return_inverse=True)
    owner, some = keys // total, torch.empty_like(keys).scatter_(0, point, claim)
    weight = (1 - claims.explained[some] + group_sum(claims.share[claim], point, len(keys))).clamp(0, 1)
    position = (claims.position[some] - origin[owner]) / size[owner, None]
    table = arc.new_full((len(keys) * slots,), torch.inf).scatter_reduce_(0, point * slots + branch % slots, arc, "amin")
    table = table.view(-1, slots)
    shared = (table.amin(1) < hub[owner])[:, None] & branches.real[owner]
    point, slot = (table.isfinite() | shared).nonzero().unbind(1)
    junction, arc, position = owner[point], table[point, slot], position[point]
    guess = (position * directions[junction, slot]).sum(-1)
    arc = (arc / size[junction]).where(arc.isfinite(), guess)
    return Members(junction * slots + slot, point, position.T.contiguous(), arc, weight[point])
