"""What a rough centre asks about: a junction, a free end, a corner, or a place on a plain curve."""

import math

import torch
from torch import Tensor

from ..edges.tubes import blur, extent
from ..geometry.polylines import onto_segments
from ..graph.skeleton import Skeleton
from ..groups import group_argmax, group_max, group_mean, group_min
from ..tensors import choose, norm
from ..tune import T
from .branches import Branches, at_nodes, corners


def nearest_places(skeleton: Skeleton, owner: Tensor, centers: Tensor) -> tuple[Branches, Tensor]:
    """The branches at the place that each centre (B, D) asks about, and (B,) whether there is one near enough.

    A centre sees only the segments whose `owner` (M,) it is.
    """
    batch, size = len(centers), len(skeleton.vertices)
    share, offset = onto_segments(centers[owner], skeleton.start, skeleton.start + skeleton.step)
    segment = group_argmax(-norm(offset), owner, batch)
    seen, gap, reach = segment >= 0, norm(offset)[segment], extent(skeleton).maximum(2 * blur(skeleton))
    both, length = skeleton.links.flatten(), skeleton.edge_length[skeleton.edge]
    item = group_max(owner.repeat_interleave(2), both, size, 0)
    shortest = group_min(length.repeat_interleave(2), both, size)
    blurred = group_max(reach.repeat_interleave(2), both, size)
    corner = torch.zeros_like(item, dtype=torch.bool).index_fill_(0, skeleton.links[corners(skeleton), 0], True)
    junction, distance = skeleton.degree > 2, norm(skeleton.vertices - centers[item])
    typical = group_mean(length.log().repeat_interleave(2), both, size).exp()
    allowed = torch.where(junction, T("ask", 0.25), T("askend", 0.05)) * typical
    allowed = allowed.maximum((2 * blurred).minimum(T("askmost", 0.35) * shortest)).maximum(blurred)
    asked = (distance < allowed) & ((skeleton.degree != 2) | corner)
    # A centre that lies on some curve is not asking about one that it is not connected to.
    piece = skeleton.pieces()
    on_curve = (gap < reach[segment])[item]
    asked &= ~on_curve | (piece == piece[skeleton.links[segment, 0]][item]) | (distance < blurred)
    # A junction beats a corner or an end that is about as near.
    vertex = group_argmax(-(distance + 2 * blurred * ~junction).where(asked, math.inf), item, batch)
    found = asked[vertex] & seen
    node = found & (skeleton.degree[vertex] != 2)
    leaving = group_argmax(0 * skeleton.length, skeleton.links[:, 0], size)[vertex]
    arc = skeleton.arc[leaving].where(found, (skeleton.arc + share * skeleton.length)[segment])
    edge = skeleton.edge[leaving.where(found, segment)]
    # Past the end of an edge there is no second way to go.
    whole = skeleton.edge_length[edge]
    at_end = ~found & (arc.minimum(whole - arc) < reach[segment] + 2 * gap) & (skeleton.degree[skeleton.ends[edge]] != 2).all(1)
    vertex, node = vertex.where(~at_end, skeleton.ends[edge, (2 * arc > whole).long()]), node | at_end
    at_node = padded(at_nodes(skeleton, vertex.where(node, skeleton.ends[0, 0])), 2)
    through = Branches(edge[:, None].expand(-1, 2), arc[:, None].expand(-1, 2), arc.new_tensor([1, -1]).expand(batch, 2))
    through = padded(through, at_node.edge.shape[1])
    branches = Branches(*(choose(node, a, b) for a, b in zip(at_node, through, strict=True)))
    near = found | (gap < (2 * reach[segment]).maximum(T("askcurve", 0.05) * whole))
    return branches, near & seen


def padded(branches: Branches, slots: int) -> Branches:
    """With at least this many slots."""
    extra = max(0, slots - branches.edge.shape[1])
    return Branches(*(torch.nn.functional.pad(x, (0, extra), value=fill) for x, fill in zip(branches, (-1, 0, 1), strict=True)))
