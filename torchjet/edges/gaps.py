"""Free ends carried across small gaps, to the edge or the end that they point at."""

import torch

from ..geometry.polylines import onto_segments
from ..graph.skeleton import Skeleton
from ..groups import group_argmax, group_sum
from ..sparse import Index, spanning_forest
from ..tensors import norm
from ..tune import T
from .evidence import extent
from .mixture import pegs
from .segments import cut_segments


def close_gaps(skeleton: Skeleton) -> Skeleton:
    own, side = (skeleton.degree[skeleton.links] == 1).nonzero().unbind(1)
    if not len(own):
        return skeleton
    tip = skeleton.links[own, side]
    heading = skeleton.tangent[own] * (2 * side - 1)[:, None]
    reach, piece = extent(skeleton), skeleton.pieces()
    edge_length = skeleton.per_edge(skeleton.length)[skeleton.edge]
    spacing = skeleton.spacing[own]
    chance = T("gapn", 4.0) * spacing + T("gapr", 2.0) * reach[own]
    farthest = (T("joinn", 20.0) * spacing + T("joinr", 6.0) * reach[own]).maximum(T("joinshare", 0.03) * edge_length[own]).minimum(T("joinl", 1.5) * edge_length[own])
    segment, _, place, counts = pegs(skeleton, (2 * reach).maximum(2 * skeleton.spacing))
    here = skeleton.vertices[tip]
    end, peg = Index(place).within(here, farthest + 2 * reach[own] + 2 * spacing)
    peg2, end2 = Index(here).within(place, (2 * reach + skeleton.length / counts)[segment])
    end, peg = torch.cat([end, end2]), torch.cat([peg, peg2])
    target = segment[peg]
    share, offset = onto_segments(here[end], skeleton.start[target], skeleton.start[target] + skeleton.step[target])
    # Of the nearest place on the segment and the peg, whichever lies better.
    end, target = end.repeat(2), target.repeat(2)
    jump = torch.cat([-offset, place[peg] - here[end[: len(peg)]]])
    share = torch.cat([share, onto_segments(place[peg], skeleton.start[segment[peg]], (skeleton.start + skeleton.step)[segment[peg]])[0]])
    distance, ahead = norm(jump), (jump * heading[end]).sum(-1)
    aside = (distance.square() - ahead.clamp(min=0).square()).clamp(min=0).sqrt()
    vertex = skeleton.links[target, (share > 0.5).long()]
    at_vertex = (0.5 - (share - 0.5).abs()) * skeleton.length[target] < reach[target].maximum(skeleton.spacing[target])
    meets_end = at_vertex & (skeleton.degree[vertex] == 1)
    facing = meets_end & ((skeleton.tangent[target] * heading[end]).sum(-1) * (0.5 - share).sign() > T("facing", 0.8))
    apart = piece[tip[end]] != piece[vertex]
    gap = distance - reach[target]
    allowed = torch.where(facing | (apart & T("sidejoin", True)), farthest[end], chance[end].minimum(farthest[end]))
    slack = reach[own][end] + reach[target] + T("cone", 0.5) * ahead.clamp(min=0) + T("slacks", 0.5) * spacing[end]
    along = skeleton.edge[target] == skeleton.edge[own[end]]
    # An end may meet its own edge only after going round.
    arc = skeleton.length.cumsum(0) - skeleton.length
    round_trip = ((arc[own] + side * skeleton.length[own])[end] - arc[target] - share * skeleton.length[target]).abs()
    base = skeleton.ends[skeleton.edge[own], 1 - side][end]
    sister = (skeleton.ends[skeleton.edge[target]] == base[:, None]).any(1)
    round_trip = round_trip.where(along, edge_length[own][end].where(sister, torch.inf))
    valid = (gap < allowed) & (aside < slack) & (round_trip > T("round", 4.0) * (distance + reach[own][end]))
    # A twig that points at another edge is not a loop.
    valid &= apart | (T("round", 4.0) * (gap - reach[own][end]) < edge_length[own][end])
    cost = (distance + T("asidecost", 1.0) * aside) * torch.where(meets_end, 0.5, 1.0)
    (valid,) = valid.nonzero().unbind(1)
    best = group_argmax(-cost[valid], end[valid], len(own))
    best = valid[best[best >= 0]]
    if not len(best):
        return skeleton
    # One bridge an end and a segment at a time; a cheaper one goes first.
    best = best[cost[best].argsort()]
    rank = -torch.arange(len(best), device=best.device).to(cost)
    claims = torch.stack([tip[end[best]], vertex[best].where(meets_end[best], len(piece) + target[best])], 1)
    winner = group_argmax(rank.repeat_interleave(2), claims.flatten(), len(piece) + len(reach)) // 2
    best = best[(winner[claims] == -rank.long()[:, None]).all(1)]
    joins = spanning_forest(len(piece), torch.stack([piece[tip[end[best]]], piece[vertex[best]]], 1), cost[best])
    best = best[joins | facing[best] | (gap[best] < chance[end[best]])]
    inside = best[~at_vertex[best]]
    source = own[end[best]]
    width, mass = skeleton.width[source], (distance[best] / skeleton.spacing[source]).minimum(skeleton.mass[source]) / 2 + 1e-3
    skeleton, added = cut_segments(skeleton, target[inside], here[end[inside]] + jump[inside], share[inside])
    links = torch.stack([tip[end[best]], vertex.index_copy(0, inside, added)[best]], 1)
    return Skeleton.of(skeleton.vertices, *(torch.cat(x) for x in zip((skeleton.links, *skeleton.values), (links, mass, width, 0 * mass, 0 * mass))))
