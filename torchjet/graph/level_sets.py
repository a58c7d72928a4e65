"""A first graph from the level sets of distance along the neighbour graph.

A connected slice of one level is a cross-section of a tube, whether that is solid, hollow or Gaussian: its mean lies
on the axis. Slices that touch are joined. On a thin curve the slices are single points, and this is the spanning tree.
"""

import torch
from torch import Tensor

from ..groups import group_argmax, group_cumsum, group_max, group_mean, group_sum
from ..sparse import Index, components, shortest_paths, spanning_forest
from ..tensors import norm, unit
from ..tune import T
from .neighbours import Neighbours, neighbour_graph
from .prune import without_hair, without_small_loops
from .skeleton import Skeleton, walk_edges


def propose(points: Tensor, near: Neighbours) -> Skeleton:
    label, links, contact = _slices(near)
    size, inside = int(label.max()) + 1, label >= 0
    points, label = points[inside], label[inside]
    count = torch.bincount(label, minlength=size).to(points)
    centers = group_mean(points, label, size)
    radius = group_mean((points - centers[label]).square().sum(-1), label, size).sqrt()
    links = without_small_loops(centers, radius, links, contact)
    links = without_hair(centers, radius, count, links, T("hairmass", 4))
    return _segments(points, label, centers, radius, count, links)


def _slices(near: Neighbours) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's slice (-1 in the fringe), the pairs of slices that touch, and by how many links they do."""
    core = near.core()
    size, solid = len(core), core[near.links].all(1)
    links, steps = near.links[solid], near.steps[solid]
    piece = components(size, links)
    pieces = int(piece.max()) + 1
    distance = shortest_paths(size, links, steps, group_argmax(-near.log_spacing, piece, pieces))[0]
    distance = shortest_paths(size, links, steps, group_argmax(distance, piece, pieces))[0]
    level = (distance / T("bin", 1.0) + 1e-6).floor()
    flat = level[links[:, 0]] == level[links[:, 1]]
    label = components(size, links[flat])
    if T("overlap", 1):
        # Two parts of a level are one slice if the next level joins them.
        step = label[links[~flat]]
        step = step.where((level[links[~flat, 0]] < level[links[~flat, 1]])[:, None], step.flip(1))
        count = int(label.max()) + 1
        extra = torch.stack([step[:, 0], step[:, 1] + count], 1)
        merged = components(2 * count, extra)[:count]
        label = merged.unique(return_inverse=True)[1][label]
    tree = near.links[near.spanning]
    source = shortest_paths(size, tree, near.steps[near.spanning], core.nonzero()[:, 0])[2]
    across = source[tree[~solid[near.spanning]]]
    across = across[(across >= 0).all(1)]
    across = across[piece[across[:, 0]] != piece[across[:, 1]]]
    touching = label[torch.cat([links[~flat], across])]
    low, high = touching.amin(1), touching.amax(1)
    keys, contact = (low * size + high).unique(return_counts=True)
    return label.where(core, -1), torch.stack([keys // size, keys % size], 1), contact


def _segments(points: Tensor, label: Tensor, centers: Tensor, radius: Tensor, count: Tensor, links: Tensor) -> Skeleton:
    """Slices pooled along each edge until each pool has a direction and a width."""
    size = len(centers)
    _, links, edge = walk_edges(links, size)
    head = links[:, 1]
    length = norm(centers[head] - centers[links[:, 0]])
    pool = group_cumsum((count[head] / T("pool", 3)).minimum(length / (T("poolr", 1.5) * radius[head] + 1e-300)), edge).add(1e-6).floor()
    fresh = torch.ones_like(edge, dtype=torch.bool)
    fresh[1:] = (edge.diff() != 0) | (pool.diff() != 0)
    leader = head[fresh][fresh.cumsum(0) - 1]
    inner = torch.bincount(links.flatten(), minlength=size)[head] == 2
    vertex = torch.arange(size, device=head.device).index_copy(0, head[inner], leader[inner])
    vertices, links = group_mean(centers, vertex, size, count), vertex[links]
    links = links[links[:, 0] != links[:, 1]]
    step = vertices[links[:, 1]] - vertices[links[:, 0]]
    tangent = unit(group_sum(step.repeat_interleave(2, 0), links.flatten(), size))
    owner = vertex[label]
    offset = points - vertices[owner]
    squares = group_sum(offset.square().sum(-1) - (offset * tangent[owner]).sum(-1).square(), owner, size)
    share = 1 / torch.bincount(links.flatten(), minlength=size).to(points)[links]
    mass, squares = ((x[links] * share).sum(1) for x in (group_sum(count, vertex, size), squares))
    width = ((squares.clamp(min=0) + (0.1 * norm(step)) ** 2) / mass / (points.shape[1] - 1)).sqrt()
    return Skeleton.of(vertices, links, mass, width, 0 * mass, 0 * mass)
