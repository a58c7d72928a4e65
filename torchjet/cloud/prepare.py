"""A point cloud made ready for searching: distinct rows, in float64, in few dimensions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..scores.kde import KDEScore
from ..scores.query import Score
from ..tensors import chunks, gaussian, norm
from ..tree import Tree

_PLAIN_DIMENSIONS, _MOST_DIMENSIONS = 12, 32
_SPARE_VECTORS, _POWER_STEPS = 16, 3
_SAMPLED, _FAR = 1024, 10.0
# This many equal last eigenvalues are a noise floor.
_FLOOR_AXES = 4


class Cloud(NamedTuple):
    """A position y of the tree is the point origin + y @ axes."""

    tree: Tree
    origin: Tensor  # (D,)
    axes: Tensor | None  # (K, D) orthonormal rows, or None for all of space

    def inward(self, x: Tensor) -> Tensor:
        """Vectors along the data's axes, along the tree's."""
        return x if self.axes is None else x @ self.axes.T

    def outward(self, y: Tensor) -> Tensor:
        return y if self.axes is None else y @ self.axes

    def point(self, y: Tensor) -> Tensor:
        """A position of the tree in the data's own coordinates."""
        return self.origin + self.outward(y)

    def score(self) -> Score:
        """The KDE score of the tree's points, in the data's own coordinates."""
        kde = KDEScore(self.tree.points)

        def score(x: Tensor, sigma: Tensor) -> Tensor:
            y = self.inward(x - self.origin)
            return self.outward(kde(y, sigma)) + (self.outward(y) - (x - self.origin)) / sigma.square()

        return score


def prepare(points: Tensor, leaf_size: int) -> Cloud:
    """Repeated rows count once: they are copies of one measurement far more often than two that agree exactly."""
    points = points.detach()
    rows = _distinct_rows(points)
    if points.shape[1] <= _PLAIN_DIMENSIONS:
        points = points[rows].double()
        origin = points.median(0).values
        return Cloud(Tree(points - origin, leaf_size), origin, None)
    parts = [rows[part] for part in chunks(len(rows), points.shape[1], points.device)]
    middle = points[rows[:: max(1, len(rows) // _SAMPLED)]].median(0).values
    gap = torch.cat([norm(points[part] - middle) for part in parts])
    # One far outlier would otherwise drown every real axis.
    near = rows[gap <= _FAR * gap.kthvalue(math.ceil(0.99 * len(gap))).values].split(len(parts[0]))
    origin = torch.stack([points[part].double().sum(0) for part in near]).sum(0) / sum(map(len, near))
    axes = _signal_axes(points, near, origin)
    return Cloud(Tree(torch.cat([(points[part] - origin) @ axes.T for part in parts]), leaf_size), origin, axes)


def _distinct_rows(points: Tensor) -> Tensor:
    """In an order of their own, so that nothing downstream depends on the file's."""
    probe = gaussian(points.shape[1:], 0, points.new_empty(0, dtype=torch.float64))
    parts = list(chunks(len(points), points.shape[1], points.device))
    key, order = torch.cat([(points[part] * probe).sum(-1) for part in parts]).sort()
    tied = (key[1:] == key[:-1]).nonzero()[:, 0]
    repeated = tied[(points[order[tied]] == points[order[tied + 1]]).all(-1)]
    return order[torch.ones_like(order, dtype=torch.bool).index_fill_(0, repeated, False)]


def _signal_axes(points: Tensor, parts: Sequence[Tensor], origin: Tensor) -> Tensor:
    """The principal axes that stand above isotropic noise, by subspace iteration."""
    count, dim = sum(map(len, parts)), points.shape[1]
    basis = gaussian((dim, min(dim, _MOST_DIMENSIONS + _SPARE_VECTORS)), 0, origin)
    for _ in range(_POWER_STEPS):
        frame, basis, total = torch.linalg.qr(basis).Q, torch.zeros_like(basis), origin.new_zeros(())
        for part in parts:
            offsets = points[part] - origin
            basis, total = basis + offsets.T @ (offsets @ frame), total + offsets.square().sum()
    power, turn = (x.flip(-1) for x in torch.linalg.eigh(frame.T @ basis))
    most = min(dim, _MOST_DIMENSIONS)
    # The Marchenko-Pastur edge of the noise, with room to spare.
    edge = 1.1 * (1 + 2 * math.sqrt(dim / count)) ** 2
    if dim > most:
        floor = edge * (total - power[:most].sum()) / (dim - most)
    else:
        floor = edge * power[-1] * (power[-_FLOOR_AXES] < edge * power[-1])
    signal = power[:most] > floor.clamp(min=1e-14 * power[0])
    return (frame @ turn[:, : max(2, int(signal.sum()))]).T
