"""The loop that fits a proposed skeleton and lets the evidence reshape it."""

import torch
from tqdm import tqdm

from ..graph.level_sets import propose
from ..graph.neighbours import NEIGHBOURS, neighbour_graph
from ..graph.skeleton import Skeleton
from ..graph.traces import trace_skeleton, traced
from ..sparse import Index
from ..tune import T
from .crossings import join_crossings
from .evidence import drop_weak_edges, join_close_junctions
from .gaps import close_gaps
from .hairpins import zip_hairpins
from .mixture import Pairs, expect, explained, halo, maximize, near_pairs
from .segments import merge_segments, split_segments

FEWEST_POINTS = NEIGHBOURS + 1
_MOST_POINTS, _LEAST_RATE = 2**18, 8


def fit_edges(cloud: Index, log=None, *, thin: bool = True, progress: tqdm | None = None) -> Skeleton:
    if len(cloud.points) < FEWEST_POINTS:
        return Skeleton.empty(cloud.points)
    stride = min(_LEAST_RATE, -(-len(cloud.points) // _MOST_POINTS)) if thin else 1
    index = cloud if stride == 1 else Index(cloud.points[::stride])
    near = neighbour_graph(index)
    trace = traced(index.points, near) & (stride == 1)
    if not bool(trace.any()):
        return _refine(propose(index.points, near), cloud, index, stride, progress, log)
    skeleton, index = merge_segments(trace_skeleton(index.points, near, trace), 30, False), Index(index.points[~trace])
    if T("tracegaps", 1):
        skeleton = close_gaps(skeleton)
    skeleton = join_close_junctions(skeleton)
    if len(index.points) < FEWEST_POINTS:
        return skeleton
    return skeleton.plus(_refine(propose(index.points, near.among(~trace)), index, index, 1, progress, log))


def _refine(skeleton: Skeleton, cloud: Index, index: Index, stride: int, progress: tqdm | None, log) -> Skeleton:
    if log: log(skeleton)
    skeleton = merge_segments(skeleton, 30)
    rounds, birth = T("rounds", 7), T("birth", 2)
    if progress is not None:
        progress.reset(rounds)
    for number in range(rounds):
        if log: log(skeleton)
        pairs = near_pairs(skeleton, index, halo(skeleton))
        for _ in range(T("em", 3)):
            moments = expect(skeleton, pairs)
            skeleton = maximize(skeleton, moments, pairs.reach)
        if number == birth:
            more, index = _overlooked(skeleton, cloud, index, pairs, stride)
        if number < rounds - 1:
            skeleton = split_segments(skeleton, moments)
        for _ in range(T("drops", 2)):
            skeleton = drop_weak_edges(skeleton, number >= rounds - 3, number in (birth, rounds - 1), min(1.0, T("depth0", 0.7) + number * T("depth1", 0.15)))
        skeleton = skeleton.plus(more) if number == birth else close_gaps(skeleton)
        if number > birth:
            skeleton = join_crossings(skeleton)
        if number > 0:
            skeleton = zip_hairpins(skeleton) if number < rounds - 1 else skeleton
            skeleton = join_close_junctions(skeleton)
        skeleton = merge_segments(skeleton, 3, number < rounds - T("unforced", 1))
        if progress is not None:
            progress.update()
    return skeleton


def _overlooked(skeleton: Skeleton, cloud: Index, index: Index, pairs: Pairs, stride: int) -> tuple[Skeleton, Index]:
    """A second proposal, from the points that the skeleton leaves unexplained; and the points to go on with."""
    pairs = pairs if stride == 1 else near_pairs(skeleton, cloud, pairs.reach)
    left = explained(skeleton, pairs, len(cloud.points)) < T("rest", 0.5)
    if T("unpaired", 1):
        left.index_fill_(0, pairs.row, False)
    (rows,) = left.nonzero().unbind(1)
    gaps, near = cloud.nearest(cloud.points[rows], FEWEST_POINTS)
    together = left[near].sum(-1) > T("together", 4)
    rows, limit = rows[together], gaps[together, -1]
    if len(rows) < FEWEST_POINTS:
        return Skeleton.empty(cloud.points), index
    more = merge_segments(propose(cloud.points[rows], neighbour_graph(Index(cloud.points[rows]), limit)), 30)
    if stride > 1:
        kept = torch.zeros_like(left).index_fill_(0, rows, True)
        kept[::stride] = True
        index = Index(cloud.points[kept])
    return more, index
