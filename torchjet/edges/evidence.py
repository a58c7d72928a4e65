"""Which edges stay."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry.polylines import onto_segments
from ..graph.skeleton import Skeleton
from ..groups import group_argmax, group_max, group_mean, group_min, group_sum
from ..linalg import factorize
from ..sparse import Index, components, spanning_forest
from ..tensors import norm
from ..tune import T
from .mixture import halo, pegs


PROBES = 12


def extent(skeleton: Skeleton) -> Tensor:
    """(M,) the distance from a segment at which its tube has run out."""
    return (T("ext", 1.1) * skeleton.width + T("extr", 1.0) * skeleton.radius).maximum(T("exts", 0.4) * skeleton.spacing)


def close_segments(skeleton: Skeleton, reach: Tensor) -> Tensor:
    """(K, 2) distinct pairs of segments, among them all that come within the sum of their `reach` (M,)."""
    size = len(reach)
    segment, _, place, counts = pegs(skeleton, (4 * reach).maximum(skeleton.length / 4))
    near = segment[torch.stack(Index(place).within(place, (2 * reach + skeleton.length / counts)[segment]), 1)]
    near = near[near[:, 0] != near[:, 1]]
    keys = (near.amin(1) * size + near.amax(1)).unique()
    return torch.stack([keys // size, keys % size], 1)


def probe_gaps(skeleton: Skeleton, own: Tensor, other: Tensor) -> Tensor:
    """(K, PROBES) the distance to segment `other` (K,) from evenly spaced places along `own`."""
    t = (torch.arange(PROBES, dtype=skeleton.mass.dtype, device=own.device) + 0.5) / PROBES
    offset, step, axis = skeleton.start[own] - skeleton.start[other], skeleton.step[own], skeleton.tangent[other]

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1, keepdim=True)

    along = dot(offset, axis) + t * dot(step, axis)
    foot = along.clamp(min=0).minimum(skeleton.length[other, None])
    squares = dot(offset, offset) + 2 * t * dot(offset, step) + t.square() * dot(step, step) - foot * (2 * along - foot)
    return squares.clamp(min=0).sqrt()


def evidence(skeleton: Skeleton, depth: float) -> Tensor:
    """(M,) the share of each segment that stands clear of stronger edges."""
    reach = extent(skeleton)
    pair = close_segments(skeleton, reach)
    pair = pair[skeleton.edge[pair[:, 0]] != skeleton.edge[pair[:, 1]]]
    strength = skeleton.mass / (skeleton.length + skeleton.width) / skeleton.width.sqrt()
    density = (skeleton.mass / skeleton.length)[pair]
    speck = (skeleton.edge_length[skeleton.edge[pair]] < T("discount", 2.5) * reach[pair].flip(1)) & (density < density.flip(1))
    areal = (skeleton.mass / (skeleton.length + skeleton.width) / skeleton.width)[pair]
    speck &= areal < T("outshine", 4.0) ** 2 * areal.flip(1)
    speck &= ((skeleton.edge_length[skeleton.edge] > T("blob", 5.0) * skeleton.radius) & (skeleton.evidence > 0))[pair].flip(1)
    faint = (areal * T("outshine", 4.0) < areal.flip(1)) & ~speck.flip(1)
    weak, strong = pair.gather(1, (strength[pair] * ~(speck | faint)).argsort(1)).unbind(1)
    glare = ((skeleton.mass / skeleton.length)[strong] / (skeleton.mass / skeleton.length)[weak] / T("glare0", 10.0)).pow(T("glare", 0.4)).clamp(1, 2.5)
    gaps = probe_gaps(skeleton, weak, strong) / (reach[weak] + glare * reach[strong])[:, None]
    gaps = gaps.new_ones(len(reach), PROBES).scatter_reduce_(0, weak[:, None].expand_as(gaps), gaps, "amin")
    return (gaps >= depth).to(reach).mean(1), gaps.amax(1)


def drop_weak_edges(skeleton: Skeleton, final: bool, last: bool, depth: float) -> Skeleton:
    share, farthest = evidence(skeleton, depth)
    worth = share * (skeleton.evidence - T("segprice", 2.0))
    nats, clear = skeleton.per_edge(worth), skeleton.per_edge(share * skeleton.length)
    # A stretch far sparser than the rest of its edge must pay for itself.
    density = skeleton.mass / skeleton.length
    weight = skeleton.mass * density / skeleton.width
    usual, usual_width = (group_mean(x, skeleton.edge, len(nats), weight)[skeleton.edge] for x in (density, skeleton.width))
    faint = skeleton.mass + T("faintn", 5.0) < usual * skeleton.length * T("faint", 0.3) * (skeleton.width / usual_width).clamp(min=1)
    long = (share > T("voidclear", 0.5)) | (skeleton.length > T("voidlong", 8.0) * usual_width)
    void = (faint & (worth < T("voidprice", 2.0)) & long) | (worth < -T("cutprice", 3.0))
    turns = torch.stack([skeleton.turning.roll(-1), skeleton.turning], 1)
    hook = ((skeleton.degree[skeleton.links] > 2) & (turns > T("hookturn", 0.7))).any(1)
    void |= hook & (farthest < T("hookclear", 0.6)) & (skeleton.length > T("hooklen", 1.5) * extent(skeleton)) & (not last)
    ends, size = skeleton.ends, len(skeleton.vertices)
    degree = skeleton.degree[ends]
    mass, length = skeleton.per_edge(skeleton.mass), skeleton.per_edge(skeleton.length)
    radius = skeleton.per_edge(skeleton.radius * skeleton.mass) / mass
    nats = skeleton.per_edge(worth * ~void)
    weak = nats < T("price", 6.0)
    spur, alone = (degree.amin(1) == 1) & (degree.amax(1) > 2), degree.amax(1) <= 2
    base = ends.gather(1, degree.argmax(1, keepdim=True))[:, 0]
    gone = weak & spur
    frayed = skeleton.degree - group_sum(gone.long(), base, size) < 2
    best = group_argmax(mass.where(gone, -1), base, size)
    gone &= ~(frayed[base] & (best[base] == torch.arange(len(base), device=base.device)))
    spare = ~spanning_forest(size, ends, (length + radius) * radius.sqrt() / mass)
    gone |= weak & spare
    gone |= ~spur & (nats < -T("cutprice", 3.0))
    gone |= alone & ((clear < T("blob", 5.0) * radius) | (weak & final) | (mass < 3))
    return skeleton.keeping(~(gone[skeleton.edge] | void))


def at_scale(skeleton: Skeleton, sigma: Callable[[Tensor], Tensor]) -> Skeleton:
    """As seen through a blur of sd sigma(vertices): spurs that it hides go, and junctions that it joins are one."""
    for _ in range(3):
        degree = skeleton.degree[skeleton.ends]
        spur = (degree.amin(1) == 1) & (degree.amax(1) > 2)
        short = skeleton.edge_length < 3 * sigma(skeleton.vertices)[skeleton.ends[:, 0]]
        skeleton = skeleton.keeping(~(spur & short)[skeleton.edge])
        skeleton = join_close_junctions(skeleton, sigma(skeleton.vertices))
    return skeleton


def join_close_junctions(skeleton: Skeleton, least_blur: Tensor | None = None) -> Skeleton:
    ends, size = skeleton.ends, len(skeleton.vertices)
    length = skeleton.per_edge(skeleton.length)
    both = skeleton.links.flatten()
    blur = group_mean(skeleton.width.hypot(T("joins", 0.6) * skeleton.spacing).log().repeat_interleave(2), both, size, skeleton.mass.repeat_interleave(2)).exp()
    blur = blur if least_blur is None else blur.maximum(least_blur)
    ratio = length / (T("join", 3.0) * blur[ends].amin(1))
    # How firmly the lines of its other edges hold each end of an edge.
    identity = torch.eye(skeleton.normals + 1, dtype=length.dtype, device=length.device)
    slack = skeleton.width.square() * (T("meetw", 0.25) + 4 / (skeleton.mass + 1)) + (T("meets", 0.15) * skeleton.spacing).square()
    hold = (identity - skeleton.tangent[:, :, None] * skeleton.tangent[:, None]) / slack[:, None, None]
    hold = hold[skeleton.end_segments]
    hold = group_sum(hold.flatten(0, 1), ends.flatten(), size)[ends] - hold + identity / (T("meetfar", 8.0) * blur[ends])[..., None, None].square()
    between = (skeleton.vertices[ends[:, 1]] - skeleton.vertices[ends[:, 0]])[..., None]
    move = factorize(hold.sum(1)).solve(hold[:, 1] @ between)
    strain = (between.mT @ hold[:, 0] @ move)[:, 0, 0] / T("meet", 8.0)
    ratio = ratio.minimum(strain.sqrt().where(length < 2 * norm(between[..., 0]), torch.inf))
    short = (skeleton.degree[ends] > 2).all(1) & (ratio < 1)
    least = group_min(ratio.where(short, torch.inf).repeat_interleave(2), ends.flatten(), size)
    short &= (least[ends] == ratio[:, None]).all(1)
    if not bool(short.any()):
        return skeleton
    vertex = components(size, skeleton.links[short[skeleton.edge]])
    meeting = (skeleton.vertices[ends[:, 0]] + move[..., 0])[short]
    vertices = group_mean(skeleton.vertices, vertex, size).index_copy(0, vertex[ends[short, 0]], meeting)
    return skeleton.relinked(vertices, vertex[skeleton.links])
