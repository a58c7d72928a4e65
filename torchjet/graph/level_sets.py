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
from .skeleton import Skeleton, walk_edges


def propose(points: Tensor, near: Neighbours) -> Skeleton:
    label, links, contact = _slices(near)
    size, inside = int(label.max()) + 1, label >= 0
    points, label = points[inside], label[inside]
    count = torch.bincount(label, minlength=size).to(points)
    centers = group_mean(points, label, size)
    radius = group_mean((points - centers[label]).square().sum(-1), label, size).sqrt()
    links = _without_small_loops(centers, radius, links, contact)
    links = _without_hair(centers, radius, count, links)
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


def _without_small_loops(centers: Tensor, radius: Tensor, links: Tensor, contact: Tensor) -> Tensor:
    size, length = len(centers), norm(centers[links[:, 0]] - centers[links[:, 1]])
    in_tree = spanning_forest(size, links, length / contact)
    tree, extra = links[in_tree], links[~in_tree]
    if not len(extra):
        return tree
    piece = components(size, tree)
    roots = group_argmax(radius, piece, int(piece.max()) + 1)
    depth, parent, _ = shortest_paths(size, tree, length[in_tree], roots)
    jumps = [parent.where(parent >= 0, torch.arange(size, device=parent.device))]
    hops = (parent >= 0).long()
    while not torch.equal(ahead := jumps[-1][jumps[-1]], jumps[-1]):
        hops = hops + hops[jumps[-1]]
        jumps.append(ahead)
    a, b = extra.unbind(1)
    a, b = a.where(hops[a] >= hops[b], b), b.where(hops[a] >= hops[b], a)
    lead = hops[a] - hops[b]
    for power, jump in enumerate(jumps):
        a = jump[a].where(lead >> power & 1 == 1, a)
    for jump in reversed(jumps):
        apart = jump[a] != jump[b]
        a, b = jump[a].where(apart, a), jump[b].where(apart, b)
    fork = a.where(a == b, jumps[0][a])
    girth = depth[extra].sum(1) - 2 * depth[fork] + length[~in_tree]
    wide = girth > T("loop", 10.0) * radius[extra].amax(1).maximum(radius[fork])
    return torch.cat([tree, extra[wide & (hops[extra].sum(1) - 2 * hops[fork] >= T("loophops", 5))]])


def _without_hair(centers: Tensor, radius: Tensor, count: Tensor, links: Tensor) -> Tensor:
    size = len(centers)
    for _ in range(T("hairrounds", 5)):
        if not len(links):
            break
        _, links, edge = walk_edges(links, size)
        sizes = torch.bincount(edge)
        ends = links.gather(0, torch.stack([sizes.cumsum(0) - sizes, sizes.cumsum(0) - 1], 1))
        degree = torch.bincount(links.flatten(), minlength=size)
        base = ends.gather(1, degree[ends].argmax(1, keepdim=True))[:, 0]
        mass = group_sum(count[links[:, 1]], edge, len(sizes)) + count[ends[:, 0]] - count[base]
        extent = group_max(norm(centers[links] - centers[base[edge], None]).amax(1), edge, len(sizes))
        score = (mass / T("hairmass", 4)).minimum(extent / (T("hair", 1.5) * radius[base]))
        hair = (score < 1) & (degree[ends].amin(1) == 1) & (degree[base] > 2)
        # A frayed end keeps its longest strand.
        frayed = degree - group_sum(hair.long(), base, size) < 2
        best = group_argmax(extent.where(hair, -1), base, size)
        hair &= ~(frayed[base] & (best[base] == torch.arange(len(base), device=base.device)))
        if not bool(hair.any()):
            break
        links = links[~hair[edge]]
    return links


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
