"""Follow each branch of a star outward, shell by shell, until it ends, kinks or meets another junction.

A Kalman filter carries a branch's position and its first two derivatives as functions of the distance from the
centre. Its process noise scales with that distance, so the filter has no length of its own.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.curves import TANGENT_NODES, Curves
from ..geometry.quadrature import gauss_legendre, projection
from ..tensors import blend, choose, norm, unit
from ..tree import Tree
from .stars import Stars

_FIRST, _SHELL_RATIO, _MOST_SHELLS = 0.5, 1.2, 56
_SAMPLED = 512
# How much curvature * distance may change while the distance grows e-fold.
_WANDER = 0.5
# Thresholds in standard deviations.
_KINK, _JUMP = 4.0, 3.5
# A branch this oblique to the shells is about to turn back.
_LEAST_HEADING = 0.4


class _Filter(NamedTuple):
    state: Tensor  # (B, S, 3, D) in units of the star's radius
    covariance: Tensor  # (B, S, 3, 3), the same for every coordinate
    density: Tensor  # (B, S) points per unit length
    clutter: Tensor  # (B, S) stray points nearby, per point of the branch


def trace(tree: Tree, stars: Stars, thickness: Tensor, terms: int) -> Curves:
    """Rough curves over the usable length of each branch, about the star's centre and in units of its radius."""
    size, v = stars.radius[:, None], stars.directions
    sd = thickness / size
    prior = torch.stack([stars.width / size / 2, 0 * sd + 0.15, 0 * sd + 0.5], -1)
    now = _Filter(
        torch.stack([_FIRST * v, v, 0 * v], 2), torch.diag_embed(prior.square()), stars.density * size, 0 * sd
    )
    real = stars.density > 0
    going, passed = real & stars.valid[:, None], torch.zeros_like(sd, dtype=torch.long)
    arcs, tangents, at = [0 * sd, 0 * sd + _FIRST], [v, v], _FIRST
    for shell in range(_MOST_SHELLS):
        inner, outer = _FIRST * _SHELL_RATIO**shell, _FIRST * _SHELL_RATIO ** (shell + 1)
        ball = tree.within(stars.center, outer * stars.radius * going.any(-1), _SAMPLED, inner * stars.radius)
        step, at = (inner + outer) / 2 - at, (inner + outer) / 2
        guess = _predict(now, step, at)
        seen, sound, occupied = _update(
            guess, ball.offsets / size[..., None], ball.weights, sd, real, at, outer - inner
        )
        # The star has vouched for its own ball.
        going = going & (sound | (outer < 1.05))
        # A sparse branch may leave a shell empty by chance; its length counts only up to its last points.
        now, passed = (
            blend(going & sound, seen, guess),
            passed.masked_fill(going & (occupied | (outer < 1.05)), shell + 1),
        )
        arcs.append(arcs[-1] + step * norm(now.state[:, :, 1]).clamp(1, 1 / _LEAST_HEADING))
        tangents.append(unit(now.state[:, :, 1]))
        if not bool(going.any()):
            break
    arc = torch.stack(arcs, -1)
    # Stop just inside the last good shell: what ended the branch may have begun in it.
    length = arc.gather(2, (passed + 1)[..., None])[..., 0] / _SHELL_RATIO**0.4
    return _curves_through(stars, arc, torch.stack(tangents, 2), length, terms)


def _predict(now: _Filter, step: float, at: float) -> _Filter:
    move = now.state.new_tensor([[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]])
    powers = [
        [step ** (5 - i - j) / (5 - i - j) / math.factorial(2 - i) / math.factorial(2 - j) for j in range(3)]
        for i in range(3)
    ]
    noise = now.state.new_tensor(powers) * (_WANDER**2 / at**3)
    return now._replace(state=move @ now.state, covariance=move @ now.covariance @ move.T + noise)


def _update(
    guess: _Filter, y: Tensor, weights: Tensor, sd: Tensor, real: Tensor, at: float, depth: float
) -> tuple[_Filter, Tensor, Tensor]:
    """The filter after the shell's points y (B, n, D), whether each branch came through unbroken, and had any."""
    dim = y.shape[2]
    lead = norm(y) - at
    residual = y[:, None] - torch.stack([torch.ones_like(lead), lead, lead.square() / 2], -1)[:, None] @ guess.state
    present, doubt = (weights > 0)[:, None] & real[..., None], guess.covariance[..., 0, 0]
    offset = torch.zeros_like(residual[:, :, :1])
    for slack in (2.5 * doubt.sqrt(), doubt.sqrt() / 2 + 0.03 * depth, 0 * doubt + 0.06 * depth):
        reach = (sd * (1 + 2.2 / math.sqrt(dim - 1)) + slack + 0.02 * depth)[..., None]
        out = (norm(residual - offset) / reach).masked_fill(~present, math.inf)
        own = ((out < 1) & (out <= out.amin(1, keepdim=True))).to(y.dtype)
        count = own.sum(-1)
        offset = own[:, :, None] @ residual / count.clamp(min=1)[..., None, None]
    spread = doubt + (sd.square() / (dim - 1) + (0.02 * depth) ** 2) / count.clamp(min=1e-3)
    gain = guess.covariance[..., :1] / spread[..., None, None]
    state, covariance = guess.state + gain * offset, guess.covariance - gain * guess.covariance[..., :1, :]
    speed = norm(state[:, :, 1])
    exposure = depth * speed.clamp(min=1) / weights.amax(-1, keepdim=True).clamp(min=1)
    expected = guess.density * exposure
    strays = ((out.amin(1, keepdim=True) > 1.3) & (out * reach < 2 * reach + depth)).sum(-1)
    # Square roots of counts have an sd of one half; the density itself may halve or double.
    unbroken = (count.sqrt() - 1.05 * expected.sqrt()).abs() < 0.5 * _JUMP + 0.35 * expected.sqrt()
    smooth = norm(offset[:, :, 0]) < (_KINK + math.sqrt(dim - 1) - 1) * spread.sqrt()
    alone = strays < 4 + (0.3 + 3 * guess.clutter) * count
    sound = unbroken & smooth & alone & (speed < 1 / _LEAST_HEADING)
    trust = (expected / (expected + 20)).clamp(min=0.3)
    clutter = guess.clutter.lerp(strays / count.clamp(min=1), 0.3)
    seen = _Filter(state, covariance, guess.density.lerp(count / exposure, trust), clutter)
    return seen, count > 0 if at < 1 else sound, count > 0


def _curves_through(stars: Stars, arc: Tensor, tangents: Tensor, length: Tensor, terms: int) -> Curves:
    curves = Curves.rays(0 * stars.center, stars.directions, stars.density * stars.radius[:, None], length)
    r = gauss_legendre(TANGENT_NODES, length)[0] * length[..., None]
    upper = torch.searchsorted(arc, r).clamp(1, arc.shape[-1] - 1)
    (r0, t0), (r1, t1) = (
        (arc.gather(2, k), tangents.gather(2, k[..., None].expand(-1, -1, -1, tangents.shape[-1])))
        for k in (upper - 1, upper)
    )
    local = unit(t0.lerp(t1, ((r - r0) / (r1 - r0))[..., None])) @ curves.frames.mT
    turning = unit(local[..., 1:]) * norm(local[..., 1:]).atan2(local[..., 0])[..., None]
    turn = choose(curves.real, projection(TANGENT_NODES, terms, length) @ turning, length.new_zeros(()))
    return Curves(curves.center, curves.frames, length, curves.real, turn, curves.density)
