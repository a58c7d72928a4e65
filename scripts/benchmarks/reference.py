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
