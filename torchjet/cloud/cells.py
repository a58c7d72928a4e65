"""Points pooled into the cells of a grid. A weak branch then takes as many cells as a strong one beside it."""

import torch
from torch import Tensor

from ..tensors import take, unit
from ..tree import Neighbours

# Cells are cut along this many principal axes at most.
_GRID_DIMENSIONS = 8
# Odd multipliers; int64 arithmetic wraps, which makes their sum a hash.
_MIXERS = [pow(6364136223846793005, k + 1, 2**62) | 1 for k in range(_GRID_DIMENSIONS)]


def own_axes(offsets: Tensor, weights: Tensor) -> Tensor:
    """Offsets (B, n, D) along their principal axes, signed by skew, so that a grid in them turns with the data."""
    pointers = unit(offsets)
    _, axes = torch.linalg.eigh((pointers * weights[..., None]).mT @ pointers)
    axes = axes[..., -_GRID_DIMENSIONS:]
    skew = weights[:, None] @ (pointers @ axes) ** 3
    return offsets @ (axes * (1 - 2 * (skew < 0)))


def cell_keys(coordinates: Tensor) -> Tensor:
    """One integer for each unit cell, (...), from coordinates (..., at most 8). Cells are centred on whole numbers."""
    mixers = torch.tensor(_MIXERS[: coordinates.shape[-1]], device=coordinates.device)
    return (coordinates.clamp(-1e15, 1e15).round().long() * mixers).sum(-1)


def pool(keys: Tensor, points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Mean (B, n, D) and total weight (B, n) of the points that share a key. Unused slots have weight 0."""
    keys, order = keys.sort(-1)
    cell = torch.nn.functional.pad((keys.diff(dim=-1) != 0).cumsum(-1), (1, 0))
    cell = torch.empty_like(cell).scatter_(1, order, cell)
    counts = torch.zeros_like(weights).scatter_add_(1, cell, weights)
    sums = torch.zeros_like(points).scatter_add_(1, cell[..., None].expand_as(points), points * weights[..., None])
    return sums / counts.clamp(min=1e-30)[..., None], counts


def pooled(ball: Neighbours, side: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The cells of width `side` (B,) in each ball: means and counts, at most `most` of them."""
    keys = cell_keys(own_axes(ball.offsets, ball.weights) / side[:, None, None])
    return fullest(*pool(keys, ball.offsets, ball.weights), most)


def fullest(means: Tensor, counts: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Fullest first, cut to `most` and to the slots in use."""
    order = counts.argsort(dim=-1, descending=True, stable=True)
    order = order[:, : max(1, min(most, int((counts > 0).sum(-1).max())))]
    return take(means, order), take(counts, order)
