"""A balanced k-d tree. Its nodes are equal groups of nearby points, so that searches are dense tensor work."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .tensors import norm, ragged_chunks

_FAN_OUT = 8
# A sample keeps the first part of each of this many stripes of distance.
_STRIPES = 997
_LEAVES_FOR_NEAREST = 32


def leaf_indices(points: Tensor, leaf_size: int) -> tuple[Tensor, Tensor]:
    """Row numbers (leaves, size), with leaf_size / 2 < size <= leaf_size, and which of them are not padding."""
    count = len(points)
    depth = max(0, math.ceil(math.log2(count / leaf_size)))
    total = -(-count // 2**depth) * 2**depth
    slots = torch.arange(total, device=points.device)[None]
    # Padding repeats the first rows, so that it stretches no leaf.
    points = points.detach()[slots[0] % count]
    for level in range(depth):
        stride = max(1, slots.shape[1] // 256)
        axis = points[slots[:, ::stride]].var(1, correction=0).argmax(-1)
        order = points[slots, axis[:, None]].topk(slots.shape[1] // 2, sorted=False).indices
        upper = torch.zeros_like(slots, dtype=torch.bool).scatter_(1, order, True)
        lower_rank = (~upper).cumsum(1) - 1
        target = torch.where(upper, slots.shape[1] // 2 + upper.cumsum(1) - 1, lower_rank)
        slots = torch.empty_like(slots).scatter_(1, target, slots).view(2 ** (level + 1), -1)
    return slots % count, slots < count


def distances(a: Tensor, b: Tensor) -> Tensor:
    """Euclidean distances (..., M, N) that keep their digits far from the origin."""
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


class Neighbours(NamedTuple):
    """Padded rows of points around each of B centres."""

    rows: Tensor  # (B, n) row numbers
    offsets: Tensor  # (B, n, D) from the centre
    weights: Tensor  # (B, n) how many points each stands for; 0 for padding


class Tree:
    """Exact range searches in points (N, D), for a batch of centres at once."""

    def __init__(self, points: Tensor, leaf_size: int) -> None:
        self.points = points
        self._rows, self._real = leaf_indices(points, leaf_size)
        self._leaves = points[self._rows]
        self._balls: list[tuple[Tensor, Tensor]] = []
        nodes = len(self._rows)
        while not self._balls or nodes >= _FAN_OUT:
            groups = self._leaves.view(nodes, -1, points.shape[1])
            center = (groups.amax(1) + groups.amin(1)) / 2
            self._balls.insert(0, (center, norm(groups - center[:, None]).amax(1) * (1 + 1e-9)))
            nodes //= _FAN_OUT

    def nearest(self, centers: Tensor, count: int) -> Neighbours:
        """The `count` nearest points among the nearest few leaves, nearest first."""
        middle, radius = self._balls[-1]
        leaves = (
            (distances(centers, middle) - radius).topk(min(len(middle), _LEAVES_FOR_NEAREST), largest=False).indices
        )
        rows = self._rows[leaves].flatten(1)
        gap = norm(self.points[rows] - centers[:, None]).masked_fill(~self._real[leaves].flatten(1), math.inf)
        rows = rows.gather(1, gap.topk(min(count, len(self.points)), largest=False).indices)
        return Neighbours(rows, self.points[rows] - centers[:, None], torch.ones_like(rows, dtype=centers.dtype))

    def population(self, centers: Tensor, radius: Tensor) -> Tensor:
        """(B,) an upper bound on the number of points within `radius`."""
        query, _ = self._leaves_between(centers, 0 * radius, radius)
        return torch.bincount(query, minlength=len(centers)) * self._rows.shape[1]

    def within(self, centers: Tensor, outer: Tensor, most: int, inner: Tensor | None = None) -> Neighbours:
        """Points at distances in [inner, outer), each (B,).

        Where there are more than `most`, about that many stand for them. The sample is drawn from the digits of
        their distances, so it depends on neither the order of the rows, the axes nor the units.
        """
        inner = 0 * outer if inner is None else inner
        query, leaf = self._leaves_between(centers, inner, outer)
        pairs = torch.searchsorted(query, torch.arange(len(centers) + 1, device=query.device)).diff()
        totals, found = torch.zeros_like(outer), []
        for part in ragged_chunks(pairs, self._rows.shape[1]):
            q, node = query[part], leaf[part]
            depth = norm(self._leaves.index_select(0, node).sub_(centers[q, None])) / outer[q, None]
            inside = (depth < 1) & (depth >= (inner / outer)[q, None]) & self._real[node]
            totals.index_add_(0, q, inside.sum(-1).to(totals))
            pair, place = (inside & ((depth * _STRIPES).frac_() < (most / totals[q])[:, None])).nonzero().unbind(1)
            found.append((q[pair], self._rows[node[pair], place]))
        q, row = map(torch.cat, zip(*found, strict=True))
        slot = _ranks(q, len(centers))
        rows = row.new_full((len(centers), int(slot.max()) + 1 if len(slot) else 1), -1).index_put_((q, slot), row)
        present, rows = (rows >= 0).to(outer.dtype), rows.clamp(min=0)
        offsets = self.points.index_select(0, rows.flatten()).unflatten(0, rows.shape).sub_(centers[:, None])
        weight = totals / present.sum(-1).clamp(min=1)
        return Neighbours(rows, offsets.mul_(present[..., None]), present * weight[:, None])

    def _leaves_between(self, centers: Tensor, inner: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        query = torch.arange(len(centers), device=centers.device)
        node, above = torch.zeros_like(query), 1
        for middle, radius in self._balls:
            fan = len(middle) // above
            gap, size = norm(middle.view(above, fan, -1)[node] - centers[query, None]), radius.view(above, fan)[node]
            pair, child = ((gap - size < outer[query, None]) & (gap + size >= inner[query, None])).nonzero().unbind(1)
            query, node, above = query[pair], node[pair] * fan + child, len(middle)
        return query, node


def _ranks(query: Tensor, batch: int) -> Tensor:
    """Each entry's place among those of its query, for entries sorted by query."""
    starts = torch.searchsorted(query, torch.arange(batch, device=query.device))
    return torch.arange(len(query), device=query.device) - starts[query]
