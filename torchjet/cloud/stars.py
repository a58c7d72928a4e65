"""Does a ball of points look like a star, a few narrow rays from one centre? If so, which?

Peaks of direction in the ball's outer shell propose rays. A mixture of heavy-tailed tubes and an even background
moves the centre and the rays into place. A ray counts if it is narrow, unbroken and well above its flanks.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import factorize
from ..tensors import choose, items, joined, norm, size_groups, take, unit
from .cells import fullest

MOST_BRANCHES = 24
CELLS_PER_RADIUS = 8
# A ball is gathered this much wider than its radius, which lets the centre move.
MARGIN = 1.3
MOST_CELLS = 384
# From here on, lengths are in units of the radius.
_SHELL = 0.55
# How far the centre may still come back in the second round.
_LATE_MOVE = 0.07
_PEAK_BLUR, _PEAK_GAP = 0.13, 0.3
_TAIL = 4.0
_THINNEST, _WIDEST = 0.03, 0.14
_LEAST_POINTS, _LEAST_WEIGHT = 7, 0.01
_LEAST_EXPLAINED = 0.9
# The emptiest fifth of a ray holds at least this share of an average one, give or take counting noise.
_LEAST_STRETCH = 0.3


class Stars(NamedTuple):
    center: Tensor  # (B, D)
    directions: Tensor  # (B, S, D)
    density: Tensor  # (B, S) points per unit length; real rays first, 0 for padding
    width: Tensor  # (B, S) typical distance of a ray's points from it
    radius: Tensor  # (B,)
    valid: Tensor  # (B,)

    @property
    def count(self) -> Tensor:  # type: ignore[override]
        return (self.density > 0).sum(-1)

    def placed(self, center: Tensor, radius: Tensor) -> "Stars":
        """From the unit ball to these balls, in their dtype."""
        size = radius[:, None]
        return Stars(
            center + size * self.center,
            unit(self.directions.to(size)),
            self.density / size,
            self.width * size,
            radius,
            self.valid,
        )

    def least_density(self) -> Tensor:
        return self.density.where(self.density > 0, torch.inf).amin(-1)

    def least_angle(self) -> Tensor:
        """Between two rays, in radians, up to a right angle."""
        return (self.directions @ self.directions.mT).triu(1).amax((-1, -2)).clamp(max=1).acos()

    def mean_width(self) -> Tensor:
        return (self.width * self.density).sum(-1) / self.density.sum(-1).where(self.count > 0, 1)

    def sharp(self, points: float) -> Tensor:
        """Junctions whose rays are as narrow as cells can show, and hold enough points to reveal a weak one."""
        narrow = self.mean_width() < 1.2 * _THINNEST * self.radius
        return self.valid & (self.count >= 3) & narrow & (self.density.sum(-1) * self.radius > points)

    def slots(self, count: int | None = None) -> "Stars":
        """Densest ray first, padded or cut to `count` slots; by default, to those in use."""
        count = count or max(1, int(self.count.max()) if len(self.valid) else 1)
        extra, pad = max(0, count - self.density.shape[1]), torch.nn.functional.pad
        order = pad(self.density, (0, extra)).argsort(dim=-1, descending=True, stable=True)[:, :count]
        v, density = take(pad(self.directions, (0, 0, 0, extra)), order), take(pad(self.density, (0, extra)), order)
        return self._replace(
            directions=v * (density > 0)[..., None],
            density=density,
            width=take(pad(self.width, (0, extra), value=1.0), order),
        )


def shows_more(coarse: Stars, fine: Stars) -> Tensor:
    """Whether `coarse` sees the same junction with more rays, and `fine` has an excuse for missing them."""
    least = coarse.least_density()
    weak = (least * fine.radius < 8 * _LEAST_POINTS) | (least < 3 * _LEAST_WEIGHT * coarse.density.sum(-1))
    close = coarse.least_angle() * fine.radius < 5 * fine.mean_width()
    # At the finest scale that shows a star at all, chance often hides a ray.
    barely = coarse.radius < 2.1 * fine.radius
    same = norm(coarse.center - fine.center) < fine.radius * torch.where(close, 0.8, 0.3)
    sharp = coarse.mean_width() < 2 * fine.mean_width() + 1.2 * _THINNEST * coarse.radius
    return (coarse.count > fine.count) & same & sharp & (weak | close | barely)


def join_stars(parts: list[Stars]) -> Stars:
    slots = max(part.density.shape[1] for part in parts)
    return joined([part if part.density.shape[1] == slots else part.slots(slots) for part in parts])


def read_stars(y: Tensor, counts: Tensor, given: Tensor | None = None, least: int = 1) -> Stars:
    """Stars in the unit ball, from cells y (B, K, D) and their counts. `given` directions replace the search.

    Balls that show fewer than `least` peaks are dismissed early.
    """
    groups = size_groups((counts > 0).sum(-1), 16)
    parts = [_read(*fullest(y[i], counts[i], MOST_CELLS), None if given is None else given[i], least) for i in groups]
    return items(join_stars(parts), torch.cat(groups).argsort())


def _read(y: Tensor, n: Tensor, given: Tensor | None, least: int) -> Stars:
    origin = torch.zeros_like(y[:, 0])
    if given is not None:
        stars = _settle(y, n, _started(origin, given, (norm(given) > 0) * n.sum(-1, True)), 6)
        sound, explained = _judge(y, n, stars, 1.0, flanks=False)
        return _validated(stars, explained * (sound == (norm(given) > 0)).all(-1), least)
    stars = _peaks(y, n, origin)
    for step in (lambda y, n, stars: _settle(y, n, stars, 5), functools.partial(_finish, least=least)):
        hopeful = (stars.count >= least) & (norm(stars.center) < MARGIN - 1 + _LATE_MOVE)
        if bool(hopeful.any()):
            found = step(y[hopeful], n[hopeful], items(stars, hopeful))
            index = torch.arange(len(y), device=y.device).where(~hopeful, len(y) - 1 + hopeful.cumsum(0))
            stars = items(join_stars([stars, found]), index)
    return stars


def _finish(y: Tensor, n: Tensor, stars: Stars, least: int) -> Stars:
    """Look for peaks again from the better centre, and keep the rays that stand up."""
    stars = _settle(y, n, _peaks(y, n, stars.center), 4)
    stars = _settle(y, n, stars._replace(density=stars.density * _judge(y, n, stars, 0.7)[0]).slots(), 3)
    stars = stars._replace(center=_tip(y, n, stars))
    sound, explained = _judge(y, n, stars, 1.0)
    return _validated(stars._replace(density=stars.density * sound).slots(), explained, least)


def _validated(stars: Stars, explained: Tensor, least: int) -> Stars:
    return stars._replace(
        valid=(explained > _LEAST_EXPLAINED) & (norm(stars.center) < MARGIN - 1) & (stars.count >= least)
    )


def _started(center: Tensor, directions: Tensor, density: Tensor) -> Stars:
    one = torch.ones_like(center[:, 0])
    return Stars(center, directions, density, torch.full_like(density, 0.1), one, one < 0)


def _peaks(y: Tensor, n: Tensor, center: Tensor) -> Stars:
    d = y - center[:, None]
    u, mass = fullest(unit(d), n * ((norm(d) > _SHELL) & (norm(d) < 1)), MOST_CELLS)
    gap = 1 - u @ u.mT
    kernel = (gap * (-math.log2(math.e) / _PEAK_BLUR**2)).clamp_(min=-40).exp2_()
    # The factor breaks ties, as between two lone cells, in favour of the fuller.
    height = (kernel @ mass[..., None])[..., 0] * (mass > 0) * (1 - 1e-6 * torch.arange(mass.shape[1], device=y.device))
    peak = (height >= (height[:, None] * (gap < _PEAK_GAP**2 / 2)).amax(-1)) & (height > 0.3 * _LEAST_POINTS)
    stars = _started(center, unit(kernel @ (u * mass[..., None])), height * peak / (1 - _SHELL))
    return stars.slots(max(1, min(int(peak.sum(-1).max()), MOST_BRANCHES, 4 + 2 * y.shape[2])))


def _along_and_across(y: Tensor, stars: Stars) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Offsets (B, K, D), which are in the ball (B, K), and (B, S, K) place on and squared distance from each ray."""
    d = y - stars.center[:, None]
    squared = d.square().sum(-1)
    along = (stars.directions @ d.mT).clamp_(min=0)
    return d, squared < 1, along, torch.addcmul(squared[:, None], along, along, value=-1).clamp_(min=0)


def _settle(y: Tensor, n: Tensor, stars: Stars, steps: int) -> Stars:
    """Expectation-maximisation with Student-t tubes."""
    dim, real = y.shape[2], stars.density > 0
    power = (_TAIL + dim - 1) / 2
    peak = math.lgamma(power) - math.lgamma(_TAIL / 2) - (dim - 1) / 2 * math.log(_TAIL * math.pi / (dim - 1))
    volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    identity = torch.eye(dim, dtype=y.dtype, device=y.device)
    background = 0.05 * n.sum(-1)[:, None, None]
    for _ in range(steps):
        d, inside, along, across = _along_and_across(y, stars)
        softness = (across * ((dim - 1) / _TAIL / stars.width.square())[..., None]).add_(1).reciprocal_()
        tubes = softness.pow(power).mul_((stars.density * math.exp(peak) / stars.width ** (dim - 1))[..., None])
        share = (n * inside)[:, None] / (tubes.sum(1, keepdim=True) + background / volume + 1e-30)
        background = (share.sum(-1, keepdim=True) * background / volume).clamp(min=0.1)
        mass = tubes.mul_(share).sum(-1)
        pull = tubes.mul_(softness)
        lever = pull * along
        s0, s1, s2 = pull.sum(-1) + 1e-30, lever.sum(-1), (lever * along).sum(-1) + 1e-30
        # Each ray's own best line says where, across it, the centre should be.
        v, first = stars.directions, lever @ d
        misses = (pull @ d - (s1 / s2)[..., None] * first) / stars.width.square()[..., None]
        trust = (s0 - s1.square() / s2).clamp(min=0) / stars.width.square()
        # Tempered, so that a weak side branch can still place the centre along a strong through road.
        temper = (trust + 1e-12).rsqrt() * real
        trust, misses = trust * temper, misses * temper[..., None]
        system = (1.005 * trust.sum(-1) + 1e-12)[:, None, None] * identity - (v * trust[..., None]).mT @ v
        step = factorize(system).solve((misses - (misses * v).sum(-1, keepdim=True) * v).sum(1)[..., None])[..., 0]
        step = step / (norm(step) / 0.2).clamp(min=1)[:, None]
        width = ((pull * across).sum(-1) / s0).sqrt().clamp(_THINNEST, 2 * _WIDEST)
        v = unit(first - s1[..., None] * step[:, None]) * real[..., None]
        stars = stars._replace(
            center=stars.center + step, directions=v, density=mass.clamp(min=1e-9) * real, width=width
        )
    return stars


def _tip(y: Tensor, n: Tensor, stars: Stars) -> Tensor:
    """The centre; for a lone ray, which cannot place it by crossing another, where its points begin."""
    v, width = stars.directions[:, :1], stars.width[:, :1]
    d = y - stars.center[:, None]
    along = (d * v).sum(-1)
    mass = n * (norm(d - along[..., None] * v) < 2 * width)
    density = (mass * ((along > 0.4) & (along < 0.9))).sum(-1) / 0.5
    start = 0.4 - (mass * (along <= 0.4)).sum(-1) / density.clamp(min=1)
    return choose(stars.count == 1, stars.center + start[:, None] * v[:, 0], stars.center)


def _judge(y: Tensor, n: Tensor, stars: Stars, strictness: float, flanks: bool = True) -> tuple[Tensor, Tensor]:
    """Which rays (B, S) are branches, and the share (B,) of the ball's structure that those explain."""
    _, inside, along, across = _along_and_across(y, stars)
    real, gap = stars.density > 0, across.sqrt_()
    n, out = (n * inside)[:, None], gap / stars.width[..., None]
    # Near the centre rays overlap; there a cell counts for each by its share.
    claim = (stars.density / stars.width ** (y.shape[2] - 1))[..., None] * (1 + out.square()) ** -2
    core, outer = n * (out < 1.8), along > 0.4
    held, beside = (core * outer).sum(-1), (n * ((out > 2.2) & (out < 4.0) & outer)).sum(-1)
    stretch = ((along - 0.1) / 0.18).floor_().clamp_(-1, 4).long() + 1
    own = core * claim / claim.sum(1, keepdim=True).clamp(min=1e-30)
    stretches = core.new_zeros(*core.shape[:2], 6).scatter_add_(2, stretch, own)[..., 1:]
    typical = stretches.mean(-1)
    sound = real & (stars.width < _WIDEST / strictness) & (held >= strictness * _LEAST_POINTS)
    sound &= stars.density > _LEAST_WEIGHT * stars.density.sum(-1, keepdim=True)
    sound &= stretches.amin(-1) > strictness * _LEAST_STRETCH * typical - 0.4 * typical.sqrt()
    sound &= (stretches > 0.1).sum(-1) >= 4
    if flanks:
        sound &= (beside * strictness < 0.45 * held) & ((held - beside) > strictness * 3.0 * (held + beside).sqrt())
        # Of two rays that have come to share one branch, the first stays.
        apart = norm(stars.directions[:, :, None] - stars.directions[:, None])
        near = apart < 1.5 * (stars.width[:, None] + stars.width[..., None])
        sound &= ~(near & sound[:, None]).tril(-1).any(-1)
    # Counting pairs that share a cell discounts a thin background against other curves.
    pairs = (n * (n - 0.8).clamp(min=0))[:, 0]
    explained = (pairs * ((out < 3) & sound[..., None]).any(1)).sum(-1) / pairs.sum(-1).clamp(min=1e-9)
    return sound, explained
