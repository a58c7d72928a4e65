"""The result of every solver: a junction, or a batch of them, with its status."""

import enum
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor


class Status(enum.IntEnum):
    """How a junction's solve ended. `OK` and `FULL_LINE` come with jets; the others with NaN."""

    OK = 0
    FULL_LINE = 1
    TOO_FEW_POINTS = 2
    NOT_CURVE_LIKE = 3
    ILL_CONDITIONED = 4
    NOT_CONVERGED = 5
    NON_FINITE_SCORE = 6
    POOR_FIT = 7
    NO_JUNCTION_HERE = 8

    @property
    def message(self) -> str:
        return _ADVICE[self][0]

    @property
    def remedy(self) -> str:
        return _ADVICE[self][1]


_WRAPPED = " For a wrapped model, test its settings with check_model."
_ADVICE = {
    Status.OK: ("solved", "Nothing to do."),
    Status.FULL_LINE: (
        "one curve passes through, so the centre cannot be placed along it",
        "The rest of the result holds. If you expected a junction, move the centre closer to it.",
    ),
    Status.TOO_FEW_POINTS: (
        "too few points near the centre",
        "Check the centre and its units, or supply more points.",
    ),
    Status.NOT_CURVE_LIKE: (
        "the data near the centre do not look like curves that meet in a point",
        "Check the centre, or try a sigma between the branches' thickness and a tenth of their length." + _WRAPPED,
    ),
    Status.ILL_CONDITIONED: (
        "the branches cannot be told apart",
        "Some nearly coincide, are too short, or have next to no weight."
        " Ask for fewer, or supply their number or directions.",
    ),
    Status.NOT_CONVERGED: (
        "the fit did not settle",
        "Start from a better centre, or supply the branch count or directions." + _WRAPPED,
    ),
    Status.NON_FINITE_SCORE: (
        "the score returned NaN or infinity",
        "Check that sigma and the centre lie in the range that the score covers.",
    ),
    Status.POOR_FIT: (
        "curves that meet in one point do not describe the data here",
        "Another junction or an end may be too close. Try a smaller sigma, or supply the branch count or directions."
        + _WRAPPED,
    ),
    Status.NO_JUNCTION_HERE: (
        "the nearest structure is not at the place asked for",
        "Check the centre, its units and the order of its coordinates, or search with find_junctions.",
    ),
}


def fail(status: Tensor, where: Tensor, why: Status) -> Tensor:
    """Record `why` for the items in `where` that have not failed already: the first cause is the useful one."""
    return status.masked_fill(where & (status <= Status.FULL_LINE), why)


_PER_BRANCH = ("directions", "weights", "slopes", "curvatures", "slope_se", "curvature_se", "reach", "direction_se")
_SHOWN_COORDINATES = 4
# The default of the optional fields, which then become NaN of the right shape.
_LEFT_OUT: Any = None


@dataclass(frozen=True, eq=False, repr=False)
class Junction:
    """Tensors with the batch shape in front, in the data's units.

    Real branches come first; padding is 0 in every field. What cannot be known is NaN.
    """

    center: Tensor  # (D,)
    count: Tensor  # () real branches
    directions: Tensor  # (S, D) unit vectors, pointing outward
    weights: Tensor  # (S,) densities at the centre, summing to one
    slopes: Tensor  # (S,) derivative of log density along the branch, 1 / length
    curvatures: Tensor  # (S, D) derivative of the unit tangent, 1 / length
    slope_se: Tensor  # (S,)
    curvature_se: Tensor  # (S, D)
    reach: Tensor  # (S,) how far along each branch the fit looked
    sigma: Tensor  # () the scale at which the junction was read
    thickness: Tensor  # () standard deviation of the data across a branch
    condition: Tensor  # () condition number of the solve
    singular_value: Tensor  # () smallest singular value of the two-scale design
    status: Tensor  # () a Status value
    center_se: Tensor = _LEFT_OUT  # (D,)
    direction_se: Tensor = _LEFT_OUT  # (S,) rms angle to the true direction, radians
    misfit: Tensor = _LEFT_OUT  # () the fit's residual over the most that noise may explain; above 1 is POOR_FIT

    def __post_init__(self) -> None:
        if self.center_se is _LEFT_OUT:
            object.__setattr__(self, "center_se", torch.full_like(self.center, math.nan))
        if self.direction_se is _LEFT_OUT:
            object.__setattr__(self, "direction_se", self.weights.masked_fill(self.weights > 0, math.nan))
        if self.misfit is _LEFT_OUT:
            object.__setattr__(self, "misfit", torch.full_like(self.sigma, math.nan))

    @classmethod
    def build(
        cls, center: Tensor, directions: Tensor, weights: Tensor, sigma: Tensor, status: Tensor, **known: Tensor
    ) -> "Junction":
        """A result in which fields left out are NaN, padding is zeroed, and failed items have no jets."""
        real = weights > 0
        failed = status > Status.FULL_LINE
        values = {"directions": directions, "weights": weights}
        unknown, unknowns = torch.full_like(sigma, math.nan), torch.full_like(directions, math.nan)
        for name in ("slopes", "slope_se", "reach", "direction_se"):
            values[name] = known.pop(name, unknowns[..., 0]).masked_fill(failed[..., None], math.nan)
        for name in ("curvatures", "curvature_se"):
            values[name] = known.pop(name, unknowns).masked_fill(failed[..., None, None], math.nan)
        values = {name: x.where(real if x.ndim == real.ndim else real[..., None], 0) for name, x in values.items()}
        values["thickness"] = known.pop("thickness", unknown).masked_fill(failed, math.nan)
        values["center_se"] = known.pop("center_se", unknowns[..., 0, :]).masked_fill(failed[..., None], math.nan)
        values |= {name: known.pop(name, unknown) for name in ("condition", "singular_value", "misfit")}
        return cls(center=center, count=real.sum(-1), sigma=sigma, status=status.long(), **values, **known)

    @classmethod
    def empty(cls, like: Tensor) -> "Junction":
        """No junctions, in the space of `like` (..., D)."""
        none = like.new_zeros(0, 1, like.shape[-1])
        return cls.build(none[:, 0], none, none[..., 0], none[:, 0, 0], none[:, 0, 0])

    @classmethod
    def cat(cls, parts: Sequence["Junction"]) -> "Junction":
        """Join batches along their first axis, padding them to one branch count."""
        slots = max(part.weights.shape[-1] for part in parts)
        parts = [part.padded(slots) for part in parts]
        return cls(**{f.name: torch.cat([getattr(part, f.name) for part in parts]) for f in fields(cls)})

    @property
    def shape(self) -> torch.Size:
        """The batch shape."""
        return self.status.shape

    @property
    def ok(self) -> Tensor:
        return self.status == Status.OK

    def angles(self) -> Tensor:
        """Angles between the branches in radians, (*batch, S, S); NaN for padding."""
        a, b = self.directions[..., :, None, :], self.directions[..., None, :, :]
        real = self.weights > 0
        # Unlike acos of the dot product, this keeps its digits near 0 and pi.
        angle = 2 * torch.atan2((a - b).norm(dim=-1), (a + b).norm(dim=-1))
        return angle.where(real[..., :, None] & real[..., None, :], math.nan)

    def angle_se(self) -> Tensor:
        """Standard errors of `angles()`: the two directions' errors, taken as independent and in the angle's plane."""
        real = self.weights > 0
        error = torch.hypot(self.direction_se[..., :, None], self.direction_se[..., None, :])
        itself = torch.eye(real.shape[-1], dtype=torch.bool, device=real.device)
        return error.masked_fill(itself, 0).where(real[..., :, None] & real[..., None, :], math.nan)

    def to(self, *args: Any, **kwargs: Any) -> "Junction":
        """Move or cast, as `Tensor.to` does; `count` and `status` stay integers."""
        like = self.center.to(*args, **kwargs)
        return self._map(lambda _, x: x.to(like) if x.is_floating_point() else x.to(like.device))

    def detach(self) -> "Junction":
        return self._map(lambda _, x: x.detach())

    def clone(self) -> "Junction":
        return self._map(lambda _, x: x.clone())

    def reshape(self, shape: Sequence[int]) -> "Junction":
        """The same junctions under another batch shape."""
        batch = self.status.reshape(tuple(shape)).shape
        return self._map(lambda _, x: x.reshape(batch + x.shape[len(self.shape) :]))

    def padded(self, slots: int) -> "Junction":
        """The same junctions with `slots` branch slots, which must be at least the largest count."""
        extra, rank = slots - self.weights.shape[-1], self.weights.ndim
        return self.map_branches(lambda x: torch.nn.functional.pad(x, (0, 0) * (x.ndim - rank) + (0, extra)))

    def trimmed(self) -> "Junction":
        """Without the slots that no junction uses."""
        return self.padded(max(1, int(self.count.max()) if self.count.numel() else 1))

    def heaviest_first(self) -> "Junction":
        """With each junction's branches in order of weight."""
        order = self.weights.argsort(dim=-1, descending=True, stable=True)
        return self.map_branches(
            lambda x: x.take_along_dim(order if x.ndim == order.ndim else order[..., None], order.ndim - 1)
        )

    def map_branches(self, change: Callable[[Tensor], Tensor]) -> "Junction":
        """Apply `change` to every field that has a branch axis."""
        return self._map(lambda name, x: change(x) if name in _PER_BRANCH else x)

    def __getitem__(self, index: Any) -> "Junction":
        picks = torch.arange(self.status.numel(), device=self.status.device).reshape(self.shape)[index]
        return self.reshape((-1,))._map(lambda _, x: x[picks])

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a single junction has no length; its number of branches is .count")
        return self.shape[0]

    def __iter__(self) -> Iterator["Junction"]:
        return (self[i] for i in range(len(self)))

    def __eq__(self, other: object) -> bool:
        """Equal in every value, NaN included, whatever the device or the amount of padding."""
        if not isinstance(other, Junction):
            return NotImplemented
        slots = max(self.weights.shape[-1], other.weights.shape[-1])
        pairs = zip(vars(self.padded(slots)).values(), vars(other.padded(slots)).values(), strict=True)
        return all(
            a.shape == b.shape and torch.allclose(a.double(), b.to(a.device).double(), 0, 0, equal_nan=True)
            for a, b in pairs
        )

    def __repr__(self) -> str:
        if not self.shape:
            return _table(self.to("cpu"), "junction")
        flat = self.reshape((-1,)).to("cpu")
        return "\n\n".join(_table(item, f"junction {i}") for i, item in enumerate(flat)) or "no junctions"

    def _map(self, change: Callable[[str, Tensor], Tensor]) -> "Junction":
        return Junction(**{name: change(name, x) for name, x in vars(self).items()})


def _table(item: Junction, title: str) -> str:
    status, sigma = Status(int(item.status)), item.sigma.item()
    # Two decimals past the scale of the fit, whatever the units.
    decimals = max(0, 2 - math.floor(math.log10(sigma))) if 0 < sigma < math.inf else 4
    lines = [f"{title} at {_vector(item.center, f'.{decimals}f')}: {status.name.lower().replace('_', ' ')}"]
    if status != Status.OK:
        lines.append(f"  {status.message[0].upper()}{status.message[1:]}. {status.remedy}")
    if status > Status.FULL_LINE:
        return "\n".join(lines)
    count = int(item.count)
    facts = [f"{count} {'branch' if count == 1 else 'branches'}", f"sigma {sigma:.3g}"]
    optional = {
        "thickness {:.3g}": item.thickness,
        "centre +- {:.2g}": item.center_se.norm(),
        "misfit {:.2g}": item.misfit,
    }
    facts += [text.format(value.item()) for text, value in optional.items() if not value.isnan()]
    lines.append("  " + ", ".join(facts))
    rows = [["branch", "direction", "weight", "slope", "|curvature|", "reach"]]
    for j in range(count):
        slope = _estimate(item.slopes[j].item(), item.slope_se[j].item(), "+.3g")
        bend = _estimate(item.curvatures[j].norm().item(), item.curvature_se[j].norm().item(), ".3g")
        reach = "-" if item.reach[j].isnan() else f"{item.reach[j].item():.3g}"
        rows.append([str(j), _vector(item.directions[j], "+.3f"), f"{item.weights[j].item():.3f}", slope, bend, reach])
    lines += _aligned(rows) + _angle_table(item)
    if any("~0" in line for line in lines):
        lines.append("  +- is one standard error; ~0 marks a value that cannot be told from zero")
    return "\n".join(lines)


def _angle_table(item: Junction) -> list[str]:
    """The lower triangle of the angles between the branches."""
    count = int(item.count)
    if count < 2:
        return []
    angles, errors = item.angles().rad2deg().tolist(), item.angle_se().rad2deg().tolist()
    rows = [["angle (degrees)", *(f"to {j}" for j in range(count - 1))]]
    for i in range(1, count):
        cells = [_estimate(angles[i][j], errors[i][j], ".1f") for j in range(i)]
        rows.append([f"from {i}", *cells, *[""] * (count - 1 - i)])
    return _aligned(rows)


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _vector(x: Tensor, spec: str) -> str:
    shown = [format(value, spec) for value in x[:_SHOWN_COORDINATES].tolist()]
    return "(" + ", ".join(shown + ["..."] * (len(x) > _SHOWN_COORDINATES)) + ")"


def _estimate(value: float, error: float, spec: str) -> str:
    if math.isnan(error):
        return format(value, spec)
    return f"{value:{spec}} +- {error:.2g}" + " ~0" * (abs(value) < 1.96 * error)
