"""Which points are neighbours. Each point's own spacing sets its scale, so nothing here has a length."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..groups import follow, group_argmax, group_max, group_mean
from ..sparse import Index, spanning_forest
from ..tune import T

# Enough neighbours to keep a random sample of a solid connected.
NEIGHBOURS = 10
# Distances that agree this closely are equal: on a lattice, rounding must not choose between them.
_TIE = 1 + 1e-6


class Neighbours(NamedTuple):
    links: Tensor  # (L, 2)
    steps: Tensor  # (L,) each link's length in units of the local reach, at most 1
    spanning: Tensor  # (L,) whether it is in the minimum spanning forest
    log_spacing: Tensor  # (N,)
    dimension: Tensor  # (N,) of the data around each point

    def among(self, kept: Tensor) -> "Neighbours":
        """The graph on the points in a mask (N,)."""
        inside = kept[self.links].all(1)
        links = (kept.cumsum(0) - 1)[self.links[inside]]
        return Neighbours(links, self.steps[inside], self.spanning[inside], self.log_spacing[kept], self.dimension[kept])

    def core(self) -> Tensor:
        """(N,) False for a point in the fringe of something much denser."""
        own = torch.arange(len(self.dimension), device=self.links.device)
        source, target = torch.cat([self.links, self.links.flip(1), own[:, None].expand(-1, 2)]).unbind(1)
        summit = follow(target[group_argmax(-self.log_spacing[target], source, len(own))])[0]
        return (self.log_spacing - self.log_spacing[summit]) * self.dimension < T("shade", 1.8)


def neighbour_graph(index: Index, limit: Tensor | None = None) -> Neighbours:
    points = index.points
    gaps, near = (x[:, 1:] for x in index.nearest(points, NEIGHBOURS + 1))
    gaps = gaps.clamp(min=1e-150)
    own = torch.arange(len(points), device=points.device)

    def smoothed(x: Tensor) -> Tensor:
        return (x + x[near].sum(1)) / (near.shape[1] + 1)

    logs = gaps.log()
    # Levina and Bickel's (2004) estimate of the local dimension.
    dimension = (1 / smoothed((logs[:, -1:] - logs[:, :-1]).mean(1))).clamp(1, points.shape[1])
    log_spacing = smoothed(gaps[:, : T("sk", 4)].mean(1).log())
    # Points with the same neighbours would tie, and rounding would choose between them.
    log_spacing = log_spacing.lerp(gaps.mean(1).log(), 1e-3)
    family = torch.cat([own[:, None], near], 1)

    a, b, gap = own.repeat_interleave(near.shape[1]), near.flatten(), gaps.flatten()
    once = (a < b) | (gap > gaps[:, -1][b] / _TIE)
    if limit is not None:
        once &= gap <= limit[a].maximum(limit[b])
    links, gap = torch.stack([a[once], b[once]], 1), gap[once]
    spanning = spanning_forest(len(points), links, gap)
    longest = group_max(gap[spanning].repeat_interleave(2), links[spanning].flatten(), len(points), 0)
    mean = group_mean(gap[spanning].repeat_interleave(2), links[spanning].flatten(), len(points))
    longest = longest[family].amax(1)
    longest = longest * (longest / smoothed(mean)) ** T("gamma", 0.9)
    rank = (T("rank", 9.0) * (dimension - T("d0", 1.1))).long().clamp(0, near.shape[1] - 1)
    reach = gaps.gather(1, rank[:, None])[:, 0].minimum(T("cap", 1.0) * longest) * _TIE
    first, second = reach[links].unbind(1)
    kept = spanning | (gap <= (first + second) / 2)
    degree = smoothed(torch.bincount(links[kept].flatten(), minlength=len(points)).to(gap))
    slab = (degree * T("slab", 0.35)).clamp(1, T("slabmax", 2.2))
    return Neighbours(links[kept], ((2 * gap / (first + second)).clamp(max=1) / slab[links].mean(1))[kept], spanning[kept], log_spacing, dimension)
