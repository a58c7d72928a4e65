"""Cheap cleaning of a proposed graph: loops and spurs too small to be worth a likelihood test."""

import torch
from torch import Tensor

from ..groups import group_argmax, group_max, group_sum
from ..sparse import components, shortest_paths, spanning_forest
from ..tensors import norm
from ..tune import T
from .skeleton import walk_edges


def without_small_loops(centers: Tensor, radius: Tensor, links: Tensor, contact: Tensor) -> Tensor:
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


def without_hair(centers: Tensor, radius: Tensor, count: Tensor, links: Tensor, least: int) -> Tensor:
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
        score = (mass / least).minimum(extent / (T("hair", 1.5) * radius[base]))
        hair = (score < 1) & (degree[ends].amin(1) == 1) & (degree[base] > 2)
        # A frayed end keeps its longest strand.
        frayed = degree - group_sum(hair.long(), base, size) < 2
        best = group_argmax(extent.where(hair, -1), base, size)
        hair &= ~(frayed[base] & (best[base] == torch.arange(len(base), device=base.device)))
        if not bool(hair.any()):
            break
        links = links[~hair[edge]]
    return links
