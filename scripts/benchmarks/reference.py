"""The published solve and a dense KDE in plain NumPy and SciPy: peers in the benchmark, oracles in the tests."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space
from scipy.special import erfcx


def basis(z: np.ndarray, v: np.ndarray, w: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """(M, D, S, D): the gradients of Q1 / Q0 by the quotient rule; for each branch the slope, then the curvatures."""
    t = z @ v.T
    integrals = [np.sqrt(np.pi / 2) * erfcx(-t / np.sqrt(2))]
    integrals.append(1 + t * integrals[0])
    for m in (1, 2):
        integrals.append(t * integrals[m] + m * integrals[m - 1])
    _, j1, j2, j3 = (w * integral / (integrals[0] @ w)[:, None] for integral in integrals)
    log_gradient = (j1 @ v)[:, :, None]
    slope = j2[:, None] * v.T - j1[:, None] * log_gradient
    radial = j3[:, None] * v.T - j2[:, None] * log_gradient
    height = np.einsum("md,sdr->msr", z, normals)
    bend = radial[..., None] * height[:, None] + j2[:, None, :, None] * normals.transpose(1, 0, 2)
    return np.concatenate([slope[..., None], bend / 2], -1)


def greedy_rows(design: np.ndarray, count: int) -> list[int]:
    """D-optimal rows, by rank-one updates of a Cholesky-like factor."""
    leverage, factors, rows = np.einsum("rp,rp->r", design, design) * 1e6, np.empty((count, design.shape[1])), []
    for i in range(count):
        rows.append(int(leverage.argmax()))
        row = design[rows[-1]]
        pulled = 1e6 * row - factors[:i].T @ (factors[:i] @ row)
        factors[i] = pulled / np.sqrt(1 + row @ pulled)
        leverage -= (design @ factors[i]) ** 2
        leverage[rows[-1]] = -np.inf
    return rows


def solve(
    score: Callable[[np.ndarray, float], np.ndarray],
    center: np.ndarray,
    sigma: float,
    v: np.ndarray,
    w: np.ndarray,
    z: np.ndarray,
    select: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Slopes and curvatures from queries z at sigma and 2 sigma: from D-optimal rows if `select`, else from all."""
    normals = np.stack([null_space(direction[None]) for direction in v])
    design = basis(z, v, w, normals).reshape(z.size, v.size)
    response = 2 * score(center + 2 * sigma * z, 2 * sigma) - score(center + sigma * z, sigma)
    rows = greedy_rows(design, 2 * v.size) if select else slice(None)
    jets = np.linalg.lstsq(design[rows], response.ravel()[rows], rcond=None)[0].reshape(v.shape)
    return jets[:, 0], (normals @ jets[:, 1:, None])[..., 0]


def solve_batch(
    score: Callable[[np.ndarray, float], np.ndarray],
    center: np.ndarray,
    sigma: float,
    v: np.ndarray,
    w: np.ndarray,
    z: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`solve` on all rows for a batch (B, ...), by the normal equations, in blocks that fit the cache.

    The unknown of a branch is slope * direction + curvature, so that no normals are needed.
    """
    response = 2 * score(center[:, None] + 2 * sigma * z, 2 * sigma) - score(center[:, None] + sigma * z, sigma)
    packed, step = np.empty_like(v), max(1, 2**17 // (z[0].size * v[0].size))
    for start in range(0, len(v), step):
        i = slice(start, start + step)
        columns = _packed_basis(z[i].swapaxes(1, 2), v[i], w[i]).reshape(len(v[i]), v[0].size, -1)
        target = response[i].swapaxes(1, 2).reshape(len(columns), -1, 1)
        packed[i] = np.linalg.solve(columns @ columns.swapaxes(1, 2), columns @ target).reshape(v[i].shape)
    slopes = (packed * v).sum(-1)
    return slopes, packed - slopes[..., None] * v


def _packed_basis(z: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
    """(B, S, D, D, M) for queries (B, D, M): `basis`, with each branch's columns turned to the coordinate axes."""
    t = v @ z
    i0 = np.sqrt(np.pi / 2) * erfcx(-t / np.sqrt(2))
    i1 = 1 + t * i0
    i2 = t * i1 + i0
    share = w[..., None] / (w[:, None] @ i0)
    j1, j2, j3 = ((share * integral)[:, :, None] for integral in (i1, i2, t * i2 + 2 * i1))
    ray, log_gradient = v[..., None], (v.swapaxes(1, 2) @ j1[:, :, 0])[:, None]
    radial = (j3 * ray - j2 * log_gradient) / 2
    along = j2 / 2 * ray - j1 * log_gradient - t[:, :, None] * radial
    fields = z[:, None, :, None] * radial[:, :, None] + ray[..., None] * along[:, :, None]
    np.einsum("bsddm->bsdm", fields)[...] += j2 / 2
    return fields


def dense_kde(points: np.ndarray, x: np.ndarray, sigma: float) -> np.ndarray:
    """Every pair, in blocks that fit the cache."""
    keys, queries = (points - x[0]) / sigma, (x - x[0]) / sigma
    half_norm, means = np.einsum("nd,nd->n", keys, keys) / 2, []
    for block in np.array_split(queries, min(len(x), 1 + len(x) * len(points) // 2**19)):
        kernel = block @ keys.T
        kernel -= half_norm
        kernel -= kernel.max(1)[:, None]
        np.exp(kernel.clip(-700, None, out=kernel), out=kernel)
        means.append(kernel @ keys / kernel.sum(1)[:, None])
    return (np.concatenate(means) - queries) / sigma
