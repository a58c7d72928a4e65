"""Pieces of a cloud that are traces: points placed one after another along the curves, as a tracing tool's nodes and
a one-pixel skeleton's pixels are. There is no scatter to average, so their neighbour graph is already the skeleton.
"""

import torch
from torch import Tensor

from ..groups import group_max, group_mean, group_min, group_sum
from ..sparse import components
from ..tensors import norm
from ..tune import T
from .neighbours import Neighbours
from .prune import without_hair, without_small_loops
from .skeleton import Skeleton


def traced(points: Tensor, near: Neighbours) -> Tensor:
    """(N,) whether a point's piece is a chain whose steps are far more even than those of a random sample.

    Of a random sample's two steps at a point, the shorter is a uniform share of their mean: 1/2, with an sd of 0.29.
    """
    size, tree = len(points), near.links[near.spanning]
    piece = components(size, tree)
    pieces, ends = int(piece.max()) + 1, tree.flatten()
    step = norm(points[tree[:, 0]] - points[tree[:, 1]]).repeat_interleave(2)
    passing = (torch.bincount(ends, minlength=size) == 2).to(step)
    evenness = (2 * group_min(step, ends, size) / group_sum(step, ends, size)).where(passing > 0, 0)
    count = group_sum(passing, piece, pieces)
    chain = group_mean(passing, piece, pieces)
    chance = T("even", 0.58) + T("evenslope", 0.65) * (1 - chain) + T("evenz", 3.0) * 0.29 / count.sqrt()
    even = group_mean(evenness, piece, pieces, passing) > chance
    spare = near.links[~near.spanning]
    rungs = norm(points[spare[:, 0]] - points[spare[:, 1]]) < 1.1 * group_mean(step, ends, size)[spare].amin(1)
    chain = (chain > T("chain", 0.8)) & (group_sum(rungs.to(step), piece[spare[:, 0]], pieces) < 0.15 * count)
    return (even & chain)[piece]


def trace_skeleton(points: Tensor, near: Neighbours, kept: Tensor) -> Skeleton:
    """Of the points in a mask (N,)."""
    inside = kept[near.links[:, 0]]
    links, spanning = near.links[inside], near.spanning[inside]
    length, ones = norm(points[links[:, 0]] - points[links[:, 1]]), torch.ones_like(points[:, 0])
    step = group_mean(length[spanning].repeat_interleave(2), links[spanning].flatten(), len(points))
    # A loop was cut at a step like its others; two curves that merely pass each other are not joined.
    links = links[spanning | (length < T("loopstep", 1.1) * step[links].amin(1))]
    links = without_small_loops(points, step, links, torch.ones_like(links[:, 0]))
    links = without_hair(points, step, ones, links, T("twig", 3))
    width = T("tracew", 0.15) * step[links].mean(1)
    return Skeleton.of(points, links, torch.ones_like(width), width, 0 * width, 0 * width)
