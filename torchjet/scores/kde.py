"""The exact score of a Gaussian kernel density estimate."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..checks import as_points, as_tensor, require
from ..tensors import chunks
from ..tree import distances, leaf_indices
from .query import as_query

_LEAF_SIZE = 512
# Skipped samples change sigma * score by less than this, for any query.
_TOLERANCE = 1e-11
# exp overflows float64 past 709 and turns slow on subnormal results.
_EXP_RANGE = 600.0


class _Leaves(NamedTuple):
    center: Tensor  # (L, D) weighted mean; every sum is taken about it, so map coordinates lose no digits
    keys: Tensor  # (L, D + 3, n): offsets from the centre, 1, -|offset|^2 / 2, log weight
    radius: Tensor  # (L,)
    variance: Tensor  # (L,)
    log_mass: Tensor  # (L,)


class KDEScore:
    """score(x, sigma) of the points (N, D), with optional weights (N,), smoothed by N(0, sigma^2 I).

    Exact to rounding, in bounded memory, and differentiable in x, sigma, the points and the weights.
    """

    def __init__(self, points: Any, weights: Any = None) -> None:
        self.points = as_points(points)
        like = self.points.new_ones(len(self.points), dtype=torch.float64)
        self.weights = like if weights is None else as_tensor(weights, "weights", like)
        if self.weights.shape != like.shape:
            raise ValueError(f"weights must have shape ({len(like)},), one a point, got {tuple(self.weights.shape)}")
        require(self.weights >= 0, "weights must be >= 0, got a negative one")
        require(self.weights.sum() > 0, "weights must not all be 0")
        kept = self.weights.nonzero()[:, 0]
        rows, self._real = leaf_indices(self.points[kept], _LEAF_SIZE)
        self._rows = kept[rows]
        # A graph can be walked back only once, so leaves that need one are built anew for each call.
        self._leaves = None if self.points.requires_grad or self.weights.requires_grad else self._build_leaves()

    def __call__(self, x: Any, sigma: Any) -> Tensor:
        x, sigma = as_query(x, sigma, self.points.shape[1])
        _, shift = self._sums(x, sigma, 1)
        return (shift / sigma.square()).to(x)

    def effective_sample_size(self, x: Any, sigma: Any) -> Tensor:
        """(sum W)^2 / sum W^2 over the kernel weights W at each query, (...)."""
        x, sigma = as_query(x, sigma, self.points.shape[1])
        return (2 * self._sums(x, sigma, 1)[0] - self._sums(x, sigma, 2)[0]).exp().to(x)

    def _build_leaves(self, power: int = 1) -> _Leaves:
        points, weights = self.points[self._rows].double(), self.weights[self._rows]
        log_weight = (power * (weights / self.weights.detach().max()).log()).masked_fill(~self._real, -math.inf)
        share = log_weight.detach().softmax(-1)
        center = (share[..., None] * points.detach()).sum(1)
        offsets = points - center[:, None]
        squared = offsets.square().sum(-1)
        extras = torch.stack([torch.ones_like(squared), -0.5 * squared, log_weight.clamp(min=-_EXP_RANGE)], 1)
        keys = torch.cat([offsets.mT, extras], 1)
        squared, log_mass = squared.detach(), log_weight.detach().logsumexp(-1)
        return _Leaves(center, keys, squared.amax(-1).sqrt(), (share * squared).sum(-1), log_mass)

    def _sums(self, x: Tensor, sigma: Tensor, power: int) -> tuple[Tensor, Tensor]:
        """log sum W^power (...), and the mean of sample - x under those weights (..., D)."""
        leaves = self._leaves if self._leaves and power == 1 else self._build_leaves(power)
        flat = x.reshape(-1, x.shape[-1]).to(leaves.center)
        scale = sigma.reshape(-1).to(flat) / math.sqrt(power)
        finite = flat.isfinite().all(-1, keepdim=True)
        flat = flat.where(finite, leaves.center[0])
        # The tests of queries against leaves are light, so they may take a few times the working budget.
        cost = (len(leaves.center) + x.shape[-1]) // 4
        parts = [_kernel_sums(leaves, flat[part], scale[part]) for part in chunks(len(flat), cost, flat.device)]
        sums = torch.cat(parts).where(finite, math.nan).to(x.device)
        return sums[:, -1].reshape(x.shape[:-1]), sums[:, :-1].reshape(x.shape)


@torch.no_grad()
def _near_pairs(leaves: _Leaves, x: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """The (leaf, query) pairs that matter, sorted by leaf; a floor on each query's log sum; whether it is tight."""
    gap, precision = distances(leaves.center, x), 0.5 / sigma.square()
    # Jensen's inequality bounds a leaf's sum from below, and its bounding ball from above.
    spread = torch.addcmul(leaves.variance[:, None], gap, gap)
    floor = torch.addcmul(leaves.log_mass[:, None], spread, precision, value=-1).amax(0)
    lever = (2 + 2 * (gap.amax(0) + leaves.radius.max()) / sigma).log()
    clear = gap.sub_(leaves.radius[:, None]).clamp_(min=0).square_()
    excess = torch.addcmul(leaves.log_mass[:, None], clear, precision, value=-1).sub_(floor)
    leaf, query = (excess >= math.log(_TOLERANCE / len(leaves.center)) - lever).nonzero().unbind(1)
    return leaf, query, floor, bool((excess[leaf, query] < _EXP_RANGE).all())


def _kernel_sums(leaves: _Leaves, x: Tensor, sigma: Tensor) -> Tensor:
    """(M, D + 1): the weighted mean of sample - x, then the log of the weights' sum."""
    dim = x.shape[1]
    leaf, query, floor, tight = _near_pairs(leaves, x, sigma)
    offset, precision = x[query] - leaves.center[leaf], sigma[query, None] ** -2
    constant = -0.5 * precision * offset.square().sum(-1, keepdim=True) - floor[query, None]
    factors = torch.cat([offset * precision, constant, precision, torch.ones_like(precision)], -1)
    sums, peak = _pair_sums(leaves.keys, leaf, factors, tight)
    top = torch.zeros_like(floor).scatter_reduce_(0, query, peak, "amax", include_self=False)
    sums = torch.cat([sums[:, :dim] - offset * sums[:, dim:], sums[:, dim:]], -1) * (peak - top[query]).exp()[:, None]
    total = x.new_zeros(len(x), dim + 1).index_add(0, query, sums)
    return torch.cat([total[:, :dim] / total[:, dim:], total[:, dim:].log() + (floor + top)[:, None]], -1)


def _pair_sums(keys: Tensor, leaf: Tensor, factors: Tensor, tight: bool) -> tuple[Tensor, Tensor]:
    """For each pair, sum exp(factors . keys - peak) * [offset, 1] over its leaf, and that peak.

    Pairs that share a leaf are packed into tiles, so that the work is two batched matrix products and one exp.
    """
    counts = torch.bincount(leaf, minlength=len(keys))
    height = min(64, max(4, len(leaf) // max(1, 3 * int(counts.count_nonzero()))))
    tiles = (counts + height - 1) // height
    start_shift = (tiles.cumsum(0) - tiles) * height - (counts.cumsum(0) - counts)
    slot = torch.arange(len(leaf), device=leaf.device) + start_shift[leaf]
    tile_leaf = torch.repeat_interleave(tiles)
    width = factors.shape[1]
    # In base two, since exp2 is about twice as fast as exp on a CPU.
    packed = factors.new_zeros(len(tile_leaf) * height, width).index_copy(0, slot, factors / math.log(2))
    packed = packed.view(-1, height, width)
    sums, peaks = [], []
    for part in chunks(len(packed), 2 * (height + width) * keys.shape[-1], keys.device):
        block = keys.index_select(0, tile_leaf[part])
        logits = packed[part] @ block
        if not tight:
            peaks.append(logits.detach().amax(-1, keepdim=True))
            logits = (logits - peaks[-1]).clamp(min=-_EXP_RANGE)
        sums.append(logits.exp2_() @ block[:, :-2].mT)
    peak = torch.cat(peaks).flatten()[slot] * math.log(2) if peaks else factors.new_zeros(len(leaf))
    return torch.cat(sums).flatten(0, 1)[slot], peak
