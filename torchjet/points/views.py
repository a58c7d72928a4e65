"""Small clouds around given centres, so that a question about one place costs little in a large cloud.

Each keeps all of its nearest points and ever fewer of the farther ones, so it shows fine detail at the centre and long
branches too. They are laid side by side and fitted as one cloud. No stage looks across the space between them, so an
answer does not depend on the other centres.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.skeleton import Skeleton
from ..sparse import Index
from ..tensors import chunks, norm

# The clouds have radius 1, and lie this far apart.
_PITCH = 100.0
# Multiples of this number fill [0, 1) evenly, so thinning by them leaves neither clumps nor stripes.
_GOLDEN = (5**0.5 - 1) / 2


class Surroundings(NamedTuple):
    points: Tensor  # (n, D) all the clouds, side by side
    centers: Tensor  # (B, D)
    radius: Tensor  # (B,)
    counts: Tensor  # (B,) of the points kept

    def owner(self, places: Tensor) -> Tensor:
        """The centre whose cloud each of the places (n, D) lies in."""
        return (places[:, 0] / _PITCH).round().long().clamp(0, len(self.centers) - 1)

    def restore(self, skeleton: Skeleton) -> tuple[Skeleton, Tensor]:
        """A skeleton of `points`, moved back to where the centres are; and the centre (M,) of each segment."""
        item = self.owner(skeleton.vertices)
        vertices = self.centers[item] + self.radius[item, None] * _shifted(skeleton.vertices, -item)
        item = item[skeleton.links[:, 0]]
        mass, width, strays, evidence = skeleton.values
        return Skeleton(vertices, skeleton.links, skeleton.edge, mass, width * self.radius[item], strays, evidence), item


def _shifted(points: Tensor, steps: Tensor) -> Tensor:
    return torch.cat([points[:, :1] + _PITCH * steps[:, None], points[:, 1:]], 1)


def surroundings(index: Index, centers: Tensor, count: int, whole: int, rate: float) -> Surroundings:
    """Of each centre's `count` nearest points: the one of rank k with probability _WHOLE / k, or at most `rate`."""
    count, clouds, radii, counts = min(count, len(index.points)), [], [], []
    rank = torch.arange(1, count + 1, dtype=centers.dtype, device=centers.device)
    # Ranks depend on neither the rows' order, the axes nor the units.
    drawn = (rank * _GOLDEN).frac() < (whole / rank).clamp(max=rate)
    for part in chunks(len(centers), count, centers.device):
        gaps, rows = index.nearest(centers[part], count)
        # A far outlier must not set the scale.
        radius = gaps[:, -1].minimum(10 * gaps[:, (count - 1) * 99 // 100]).clamp(min=1e-150)
        item, slot = (drawn & (gaps <= radius[:, None])).nonzero().unbind(1)
        offsets = (index.points[rows[item, slot]] - centers[part][item]) / radius[item, None]
        clouds.append(_shifted(offsets, item + part.start))
        radii.append(radius)
        counts.append(torch.bincount(item, minlength=len(radius)))
    return Surroundings(torch.cat(clouds), centers, torch.cat(radii), torch.cat(counts))
