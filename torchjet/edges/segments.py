"""How many segments an edge has: as few as its bends, widths and densities allow."""

import torch
from torch import Tensor

from ..geometry.polylines import onto_segments
from ..graph.skeleton import Skeleton
from ..groups import group_sum, spread
from ..tune import T
from .mixture import Moments


def _price(count: Tensor, normals: int) -> Tensor:
    """In nats, of one more vertex: BIC's charge for its unknowns, and a charge a point."""
    return (normals + 2) / 2 * (count + T("n0", 3)).log() + T("eps", 0.04) * count


def _gain(count: Tensor, length: Tensor, variance: Tensor, joint: Tensor, normals: int) -> Tensor:
    """In nats, of two segments (M, 2) over one whose variance would be `joint` (M,)."""
    floor = (T("flat", 0.003) * length.sum(1, keepdim=True)).square()
    expected = count.sum(1, keepdim=True) * length / length.sum(1, keepdim=True)
    narrowing = normals / 2 * ((joint[:, None] + floor) / (variance + floor)).log()
    return (count * narrowing + torch.xlogy(count, count / expected.clamp(min=1e-300))).sum(1)


def _bend_variance(count: Tensor, length: Tensor) -> Tensor:
    """The variance about their best line of the points of two segments (M, 2), whose vertex is 1 off their chord."""
    first, a = count[:, 0] / count.sum(1), length[:, 0] / length.sum(1)
    # Along each segment, the place t on the chord and the offset h are both uniform.
    variance = first * (1 - first) / 4 + (first * a.square() + (1 - first) * (1 - a).square()) / 12
    covariance = (first * a - (1 - first) * (1 - a)) / 12
    return 1 / 12 - covariance.square() / variance


def _buried(skeleton: Skeleton) -> Tensor:
    """(M - 1,) whether the vertex after each segment lies in the tube of a sister edge."""
    segment, side = (skeleton.degree[skeleton.links] > 2).nonzero().unbind(1)
    node, order = skeleton.links[segment, side].sort()
    segment, side = segment[order], side[order]
    own, rank = spread(skeleton.degree[node])
    sister = segment[torch.searchsorted(node, node)[own] + rank]
    segment, side = segment[own], side[own]
    far = skeleton.vertices[skeleton.links[segment, 1 - side]]
    offset = far - skeleton.vertices[node[own]]
    heading = skeleton.tangent[sister] * (1 - 2 * (skeleton.links[sister, 1] == node[own]).long())[:, None]
    gap = (offset.square().sum(-1) - (offset * heading).sum(-1).clamp(min=0).square()).clamp(min=0).sqrt()
    inside = (sister != segment) & (gap < T("bury", 2.0) * (skeleton.radius[segment].minimum(skeleton.radius[sister]) + skeleton.radius[sister]))
    return torch.zeros_like(skeleton.edge, dtype=torch.bool).index_fill_(0, (segment - side)[inside] % len(skeleton.edge), True)[:-1]


def merge_segments(skeleton: Skeleton, rounds: int, forced: bool = True) -> Skeleton:
    """Without the inner vertices that do not pay their price."""
    for _ in range(rounds):
        if len(skeleton.edge) < 2:
            break
        count, length, width = (x.unfold(0, 2, 1) for x in (skeleton.mass, skeleton.length, skeleton.width))
        first, last = skeleton.links[:-1, 0], skeleton.links[1:, 1]
        bend = onto_segments(skeleton.start[1:], skeleton.start[:-1], skeleton.vertices[last])[1]
        variance = (count * width.square()).sum(1) / count.sum(1)
        joint = variance + T("refit", 1.8) * _bend_variance(count, length) * bend.square().sum(-1) / skeleton.normals
        cost = _gain(count, length, width.square(), joint, skeleton.normals) / _price(count.sum(1), skeleton.normals)
        # A segment shorter than its tube is wide has no direction.
        needless = length.amin(1) < T("stub", 1.7) * (variance * skeleton.normals).sqrt()
        if forced:
            buried = _buried(skeleton) & (bend.square().sum(-1) < T("burybend", 2.0) ** 2 * skeleton.normals * width.amin(1).square())
            at_junction = skeleton.degree[torch.stack([first, last], 1)] > 2
            resolution = width.amin(1, keepdim=True).hypot(T("kinks", 1.5) * (length / (count + 1)).flip(1))
            kink = at_junction & (length < T("kink", 7.0) * resolution) & (length * T("kinkr", 3.0) < length.flip(1))
            needless |= buried | kink.any(1)
        # Unless that would smear a dense segment over a faint one.
        expected = count.flip(1) * length / length.flip(1) * (width / width.flip(1)).clamp(max=1)
        needless &= (count < T("smear", 4.0) * expected + T("smearn", 12.0)).all(1)
        cost = cost.where(~needless, 0.1 * cost / (1 + cost.abs()))
        cost = cost.where((skeleton.edge.diff() == 0) & (first != last), torch.inf)
        padded = torch.nn.functional.pad(cost, (1, 1), value=torch.inf)
        gone = (cost < T("merge", 0.65)) & (cost <= padded[:-2]) & (cost < padded[2:])
        if not bool(gone.any()):
            break
        kept = torch.nn.functional.pad(~gone, (1, 0), value=True)
        into, links, width = kept.cumsum(0) - 1, skeleton.links.clone(), skeleton.width.clone()
        joint = joint.maximum(variance + T("bendshare", 0.1) * bend.square().sum(-1) / skeleton.normals)
        links[:-1, 1], width[:-1] = last.where(gone, links[:-1, 1]), joint.sqrt().where(gone, width[:-1])
        used, links = links[kept].unique(return_inverse=True)
        mass, _, strays, evidence = (group_sum(x, into, len(links)) for x in skeleton.values)
        skeleton = Skeleton(skeleton.vertices[used], links, skeleton.edge[kept], mass, width[kept], strays, evidence)
    return skeleton


def split_segments(skeleton: Skeleton, moments: Moments) -> Skeleton:
    """With a vertex in the middle of each segment where one pays its price."""
    normals, count = skeleton.normals, moments.count + 1e-3
    # The hat function is 2 t on the first half and 2 - 2 t on the second.
    pull = 2 * (moments.te[:, 0] + moments.e[:, 1] - moments.te[:, 1])
    weight = 4 * (moments.tt.sum(1) + count[:, 1] - 2 * moments.t[:, 1])
    total = count.sum(1)
    level = 2 * (moments.t[:, 0] + count[:, 1] - moments.t[:, 1])
    pull = pull - moments.e.sum(1) * (level / total)[:, None]
    bend = pull / ((weight - level.square() / total).clamp(min=0) + T("bendhold", 0.2))[:, None]
    joint = moments.squares.sum(1) / total / normals
    left = (1 - (bend * pull).sum(-1) / moments.squares.sum(1).clamp(min=1e-300)).clamp(min=0.01)
    variance = (moments.squares / normals + 2 * joint[:, None]) / (count + 2) * left[:, None]
    gain = _gain(count, skeleton.length[:, None].expand(-1, 2) / 2, variance, joint, normals)
    long = skeleton.length > 2.4 * T("stub", 1.7) * (variance.mean(1) * normals).sqrt()
    (cut,) = ((gain > _price(total, normals)) & long).nonzero().unbind(1)
    if not len(cut):
        return skeleton
    middle = (skeleton.start + skeleton.step / 2 + bend / 2)[cut]
    return cut_segments(skeleton, cut, middle, count[cut, 0] / total[cut])[0]


def cut_segments(skeleton: Skeleton, cut: Tensor, places: Tensor, share: Tensor) -> tuple[Skeleton, Tensor]:
    """With new last vertices at `places` in the distinct segments `cut`, whose first parts hold `share` of the points."""
    added = len(skeleton.vertices) + torch.arange(len(cut), device=cut.device)
    copies = torch.ones_like(skeleton.edge).index_fill(0, cut, 2)
    source, second = torch.repeat_interleave(copies), (copies.cumsum(0) - 1)[cut]
    links, part = skeleton.links[source], torch.ones_like(skeleton.mass[source])
    links[second - 1, 1], links[second, 0], part[second - 1], part[second] = added, added, share, 1 - share
    mass, strays = skeleton.mass[source] * part + 1e-3, skeleton.strays[source] * part
    vertices = torch.cat([skeleton.vertices, places])
    return Skeleton(vertices, links, skeleton.edge[source], mass, skeleton.width[source], strays, skeleton.evidence[source] * part), added
