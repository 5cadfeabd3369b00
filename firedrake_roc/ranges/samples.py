"""Space-filling samples of the unit cube."""

import numpy as np

# Greedy choices favour the boundary, so points this near to it are moved onto it.
_RIM = 0.03


def fill_cube(p: int, count: int, seed: int) -> np.ndarray:
    """Return distinct points in p dimensions, with as many corners as fit in half of them."""
    from scipy.stats import qmc  # slow to import, and online models never need it

    rng = np.random.default_rng(seed)
    inner = qmc.Sobol(p, seed=rng).random_base2(int(np.ceil(np.log2(count))))
    if 2**p <= max(count // 2, min(count, 4)):
        corners = np.array(list(np.ndindex((2,) * p)))
    else:
        corners = np.unique(inner[: count // 2].round(), axis=0)
    inner = np.clip((1 + 2 * _RIM) * inner - _RIM, 0, 1)
    return distinct(np.concatenate([corners, inner, rng.random((count, p))]))[:count]


def distinct(points: np.ndarray) -> np.ndarray:
    """Drop repeated rows, keeping the order."""
    return points[np.sort(np.unique(points + 0.0, axis=0, return_index=True)[1])]
