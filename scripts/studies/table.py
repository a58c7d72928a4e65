"""Rows of results: making them from tensors, filtering them and drawing them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

Rows = list[dict[str, Any]]


def rows_of(**columns: Any) -> Rows:
    """A row for each item of the tensors among `columns`, numbered as `item`; other values are repeated."""
    lists = {name: x.tolist() for name, x in columns.items() if isinstance(x, torch.Tensor)}
    return [
        {"item": i, **columns, **dict(zip(lists, values, strict=True))}
        for i, values in enumerate(zip(*lists.values(), strict=True))
    ]


@dataclass(frozen=True)
class Table:
    rows: Rows

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.rows if name in row], dtype=float)

    def where(self, **values: Any) -> "Table":
        return Table([row for row in self.rows if all(row.get(name) == value for name, value in values.items())])

    def by(self, name: str) -> Iterator[tuple[Any, "Table"]]:
        for value in dict.fromkeys(row[name] for row in self.rows if name in row):
            yield value, self.where(**{name: value})

    def quantile(self, name: str, q: float = 0.5) -> float:
        """Over the rows that were solved."""
        values = self[name][np.isfinite(self[name])]
        return float(np.quantile(values, q)) if len(values) else np.nan

    def solved(self, name: str = "error") -> str:
        return f"{np.isfinite(self[name]).sum()} of {len(self[name])}"

    def draw(self, axes: Axes, x: str, y: str, series: str, xscale: str = "log") -> None:
        """Medians and interquartile bands of y against x, a line for each value of `series`."""
        for label, part in self.by(series):
            points = np.array([[at, *(t.quantile(y, q) for q in (0.25, 0.5, 0.75))] for at, t in part.by(x)])
            if len(points) and np.isfinite(points[:, 2]).any():
                (line,) = axes.plot(points[:, 0], points[:, 2], "o-", label=str(label), ms=4)
                axes.fill_between(points[:, 0], points[:, 1], points[:, 3], color=line.get_color(), alpha=0.2, lw=0)
        axes.set(xlabel=x, ylabel=y, xscale=xscale, yscale="log")
        if axes.lines:
            axes.legend(title=series)


def log_slope(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Least-squares slope of log y (..., n) against log x (n,)."""
    centred = np.log(x) - np.log(x).mean()
    return np.log(y) @ centred / (centred @ centred)
