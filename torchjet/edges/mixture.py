"""The likelihood of a skeleton, and its expectation-maximisation.

The points are a Poisson process. A segment of length L adds (mass / L) box(t) N(e; width^2) at the place t along it and
the normal offset e, where box is the segment blurred along itself. An even background fills a wider tube, its halo.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..graph.skeleton import Skeleton
from ..groups import group_max, group_min, group_sum, spread
from ..linalg import factorize
from ..sparse import Index
from ..tensors import norm, ragged_chunks
from ..tune import T

# The logistic function of 1.702 x is within 0.01 of the normal distribution function.
LOGISTIC = 1.702


class Pairs(NamedTuple):
    """Each segment with each point in its halo, in the order of the points."""

    segment: Tensor  # (P,)
    row: Tensor  # (P,) the point's row in the cloud
    point: Tensor  # (P,) its number among the points that have a pair, ascending
    points: Tensor  # (D, P)
    reach: Tensor  # (M,) the radius of each halo
    parts: list[tuple[slice, int, int]]  # runs of pairs that fit the memory budget, each with its first row and count


class Moments(NamedTuple):
    """Sums over the points of each half of each segment, (M, 2), weighted by their shares. t runs from 0 to 1."""

    count: Tensor
    t: Tensor
    tt: Tensor
    squares: Tensor  # |e|^2
    strays: Tensor
    beside: Tensor  # all the points in the halo, unweighted
    core: Tensor  # the segment's and the background's points that lie in the core of the tube
    overhang: Tensor  # how much of the points lies past the nearer end
    e: Tensor  # (M, 2, D)
    te: Tensor  # (M, 2, D)
    lean: Tensor  # (M, 2, D) the strays' offsets


def log_ball(radius: Tensor, dim: int) -> Tensor:
    """The log volume of a ball."""
    return dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1) + dim * radius.log()


def runs(point: Tensor, dim: int) -> list[tuple[slice, int, int]]:
    """Slices of ascending point numbers that fit the memory budget, each with its first point and its count of them."""
    parts = [part for part in ragged_chunks(torch.bincount(point), 4 * dim) if part.stop > part.start] if len(point) else []
    bounds = point[point.new_tensor([[part.start, part.stop - 1] for part in parts])].tolist()
    return [(part, first, last - first + 1) for part, (first, last) in zip(parts, bounds, strict=True)]


def halo(skeleton: Skeleton) -> Tensor:
    """(M,) the radius of the tube in which a segment is compared with its background."""
    return (T("halo", 3.0) * skeleton.width + T("halor", 2.0) * skeleton.radius).maximum(T("halos", 4.5) * skeleton.spacing)


def blur(skeleton: Skeleton) -> Tensor:
    """(M,) how sharply a segment ends: no better than its width, or the gaps between its points."""
    return skeleton.width.hypot(T("blur", 0.7) * skeleton.spacing)


def pegs(skeleton: Skeleton, step: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The middles of stretches at most `step` (M,) long: their segments, ranks and positions, and each segment's count."""
    counts = (skeleton.length / step).ceil().long().clamp(min=1)
    segment, rank = spread(counts)
    share = (rank.to(step) + 0.5) / counts[segment]
    return segment, rank, skeleton.start[segment] + share[:, None] * skeleton.step[segment], counts


def near_pairs(skeleton: Skeleton, index: Index, reach: Tensor, owner: Tensor | None = None, wanted: Tensor | None = None) -> Pairs:
    """The points within `reach` (M,) of each segment."""
    segment, rank, place, counts = pegs(skeleton, (2 * reach).maximum(8 * skeleton.spacing))
    step = skeleton.length / counts
    outer = (rank == 0) | (rank == counts[segment] - 1)
    radius = (step / 2 + reach * 0.7).hypot(reach * 0.7).maximum((step / 2).hypot(reach))[segment].where(outer, (step / 2).hypot(reach)[segment])
    if wanted is not None:
        segment, rank, place, radius = (x[wanted[segment]] for x in (segment, rank, place, radius))
    peg, row = index.within(place, radius)
    own, points = segment[peg], index.points[row]
    offset = points - skeleton.start[own]
    along = (offset * skeleton.tangent[own]).sum(-1)
    # Balls overlap, so a point stays only with the peg whose stretch it lies beside.
    beside = (along / step[own]).floor().clamp(min=0).minimum(counts[own] - 1) == rank[peg]
    kept = (beside & (offset.square().sum(-1) - along.square() < reach[own].square())).nonzero()[:, 0]
    keys, order = (row if owner is None else row + len(index.points) * owner[own])[kept].sort(stable=True)
    kept, point = kept[order], keys.unique_consecutive(return_inverse=True)[1]
    return Pairs(own[kept], row[kept], point, points[kept].T.contiguous(), reach, runs(point, points.shape[1]))


class Shares(NamedTuple):
    """For a run of pairs."""

    part: slice
    own: Tensor  # the probability that the point came from the segment
    stray: Tensor  # that it came from the background, if it lies beside the segment
    blame: Tensor  # how far that background is this segment's own
    beside: Tensor  # 1 if it does
    t: Tensor
    e: Tensor  # (D, P)
    squares: Tensor
    overhang: Tensor


def shares(skeleton: Skeleton, pairs: Pairs) -> Iterator[Shares]:
    normals, length, width = skeleton.normals, skeleton.length, skeleton.width
    sharpness = LOGISTIC * length / blur(skeleton)
    log_peak = (skeleton.mass * -(-sharpness).expm1() / length).log() - normals * (width * math.sqrt(2 * math.pi)).log()
    log_floor = ((skeleton.strays + T("stray", 0.003) * skeleton.mass + 0.1) / length).log() - log_ball(pairs.reach, normals)
    scalars = torch.stack([length, sharpness, -0.5 / width.square(), log_peak, log_floor])
    table = torch.cat([skeleton.start.T, skeleton.tangent.T, scalars])
    for part, first, count in pairs.parts:
        row, columns = pairs.point[part] - first, table.gather(1, pairs.segment[part].expand(len(table), -1))
        start, tangent, scalars = columns.split([normals + 1, normals + 1, 5])
        length, sharpness, precision, log_peak, log_floor = scalars
        e = pairs.points[:, part] - start
        along = (e * tangent).sum(0)
        e.addcmul_(tangent, along, value=-1)
        t, squares = along / length, e.square().sum(0)
        begun, unfinished = (torch.stack([t, 1 - t]) * sharpness).clamp_(-30, 30).sigmoid_()
        own_floor, log_floor = log_floor, group_max(log_floor, row, count).gather(0, row)
        odds = (torch.addcmul(log_peak, squares, precision) - log_floor).clamp_(-60, 300).exp_() * begun * unfinished
        background = (group_sum(odds, row, count) + 1).reciprocal_().gather(0, row)
        inside = t.clamp(0, 1)
        # A vertex may start on a point, and rounding must not decide which side that is on.
        beside = ((t - inside).abs() < 1e-6).to(t)
        yield Shares(part, odds * background, background * beside, (own_floor - log_floor + T("waive", 0.7)).clamp_(-30, 0).exp_(), beside, inside, e, squares, 1 - begun.minimum(unfinished))


def expect(skeleton: Skeleton, pairs: Pairs) -> Moments:
    dim = skeleton.vertices.shape[1]
    sums = skeleton.mass.new_zeros(8 + 3 * dim, 2 * len(skeleton.mass))
    core = (T("core", 1.75) * skeleton.radius).square()
    for part, own, anyone, blame, beside, t, e, squares, overhang in shares(skeleton, pairs):
        late, stray = own * t, anyone * blame
        scalars = torch.stack([own, late, late * t, own * squares, stray, beside, (own + stray) * (squares < core[pairs.segment[part]]), own * overhang])
        half = 2 * pairs.segment[part] + (t > 0.5)
        for total, values in zip(sums.split([8, dim, dim, dim]), (scalars, own * e, late * e, (anyone if T("leanall", 1) else stray) * e), strict=True):
            total.scatter_add_(1, half.expand_as(values), values)
    sums = sums.T.unflatten(0, (-1, 2))
    return Moments(*sums[..., :8].unbind(-1), *sums[..., 8:].split(dim, -1))


def explained(skeleton: Skeleton, pairs: Pairs, size: int) -> Tensor:
    """(size,) the probability that each point came from some segment."""
    total = skeleton.mass.new_zeros(size)
    for found in shares(skeleton, pairs):
        total.scatter_add_(0, pairs.row[found.part], found.own)
    return total


def stiffness(skeleton: Skeleton, moments: Moments) -> Tensor:
    """(M, 2, 2) the information that a segment's points hold on the sideways moves of its two vertices."""
    count, t, tt = (x.sum(1) for x in moments[:3])
    gram = torch.stack([count - 2 * t + tt, t - tt, t - tt, tt], 1).view(-1, 2, 2)
    return gram / skeleton.width.square()[:, None, None]


def maximize(skeleton: Skeleton, moments: Moments, reach: Tensor) -> Skeleton:
    size, dim = skeleton.vertices.shape
    ends, tangent, width = skeleton.links.flatten(), skeleton.tangent, skeleton.width
    count, e, te = moments.count.sum(1), moments.e.sum(1), moments.te.sum(1)
    gram = stiffness(skeleton, moments)
    pull = torch.stack([e - te, te], 1) / width.square()[:, None, None]
    identity = torch.eye(dim, dtype=e.dtype, device=e.device)
    lengthwise = tangent[:, :, None] * tangent[:, None]
    own = gram.diagonal(0, 1, 2)
    hold = T("damp", 0.005) * own + (T("hold", 0.3) * skeleton.length[:, None]) ** -2
    blocks = own[..., None, None] * (identity - lengthwise)[:, None] + hold[..., None, None] * identity
    # Only a free end is placed along its segment, by the points that overhang it.
    free, soft, density = skeleton.degree[skeleton.links] == 1, blur(skeleton)[:, None], (count / skeleton.length)[:, None]
    outward = ((moments.overhang * LOGISTIC / soft - density) / (density / soft + soft**-2)).clamp(-2 * soft, 2 * soft) * free
    tied = (~free) * torch.where(skeleton.degree[skeleton.links] > 2, T("tanj", 1.0), T("tanv", 1.0))
    along = (moments.overhang * LOGISTIC / soft - density) * e.new_tensor([-1, 1]) * tied
    blocks = blocks + (tied * density / soft * T("tanh", 0.5))[..., None, None] * lengthwise[:, None]
    sideways_pull, pull = pull, pull + along[..., None] * tangent[:, None]
    inverse = factorize(group_sum(blocks.flatten(0, 1), ends, size)).inverse()
    move = torch.zeros_like(skeleton.vertices)
    for _ in range(T("sweeps", 4)):
        sideways = _normal_part(move[skeleton.links], tangent)
        force = group_sum((pull - gram[:, 0, 1, None, None] * sideways.flip(1)).flatten(0, 1), ends, size)
        move = move.lerp((inverse @ force[..., None])[..., 0], 0.8)
    outward = outward * e.new_tensor([-1, 1])
    move = move + group_sum((outward[..., None] * tangent[:, None]).flatten(0, 1), ends, size)
    room = group_min((T("trust", 0.4) * skeleton.length).maximum(width).repeat_interleave(2), ends, size)
    move = move * (room / norm(move)).clamp(max=1)[:, None]
    sideways = _normal_part(move[skeleton.links], tangent)
    gained = (sideways * (2 * sideways_pull - gram @ sideways)).sum((1, 2)) * width.square()
    squares = (moments.squares.sum(1) - gained).clamp(min=0) / skeleton.normals
    # Two points cannot show a width, so each segment borrows a few from those that it meets.
    around = [group_sum(x.repeat_interleave(2), ends, size)[skeleton.links].sum(1) for x in (squares, count)]
    usual = (around[0] + 1e-3 * width.square()) / (around[1] + 1e-3)
    variance = (squares + T("borrow", 2.0) * usual) / ((count - 1).clamp(min=0) + T("borrow", 2.0))
    # Nor can a stretch that is short beside the tube around it be much thinner: that is a chance row of points.
    wider = torch.stack([variance.clamp(min=1e-300).log(), torch.ones_like(count)], 1) * (count.square() / skeleton.length + 1e-300)[:, None]
    for _ in range(2):
        wider = group_sum(wider.repeat_interleave(2, 0), ends, size)[skeleton.links].sum(1)
    wider = (wider[:, 0] / wider[:, 1]).exp()
    variance = variance.maximum(T("thinnest", 0.7) ** 2 * wider / (1 + (skeleton.length.square() / (T("thinlen", 5.0) ** 2 * wider + 1e-300)).square() + (count / T("thinn", 40.0)).square()))
    width = variance.sqrt().maximum(T("floor", 0.1) * skeleton.spacing)
    mass, strays = count + 1e-3, moments.strays.sum(1)
    lopsided = norm(moments.lean.sum(1)) / (0.67 * reach) * T("lean", 0.7)
    inner, share = moments.core.sum(1), (T("core", 1.75) * skeleton.radius / reach).clamp(max=0.9)
    outer = (mass + strays - inner).clamp(min=0) + lopsided
    total = inner + outer
    ratio = torch.xlogy(inner, inner / (share * total)) + torch.xlogy(outer, outer / ((1 - share) * total))
    evidence = ratio * (inner - share * total).sign() - T("crude", 0.06) * total
    evidence = evidence * (1 + (skeleton.normals > 1) * T("solid", 1.0) * (mass / (moments.beside.sum(1) + 1e-3)).clamp(max=1) ** T("solidp", 2))
    return Skeleton(skeleton.vertices + move, skeleton.links, skeleton.edge, mass, width, strays, evidence)


def _normal_part(vectors: Tensor, tangent: Tensor) -> Tensor:
    return vectors - (vectors * tangent[:, None]).sum(-1, keepdim=True) * tangent[:, None]
