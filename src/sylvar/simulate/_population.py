"""The artificial population of the SAR Handbook's chapter 7, built with a Gaussian copula."""

import itertools
import math
from collections.abc import Mapping
from numbers import Real

import numpy as np
import rioxarray  # noqa: F401  (registers the .rio accessor)
import xarray as xr
from affine import Affine
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

from sylvar import _limits
from sylvar._arguments import whole_number
from sylvar._errors import InputError

NAMES = ("biomass", "lidar", "sar", "forest")
MEANS = {"biomass": 50.0, "lidar": 5.0, "sar": 1.0}
# Table 7.2.
CORRELATIONS = {
    ("biomass", "lidar"): 0.88,
    ("biomass", "sar"): 0.66,
    ("biomass", "forest"): 0.36,
    ("lidar", "sar"): 0.56,
    ("lidar", "forest"): 0.30,
    ("sar", "forest"): 0.15,
}
# Equal-area cells in interior Alaska, where the Handbook's data came from.
_CRS, _WEST, _NORTH, _CELL = "EPSG:3338", 540_000.0, 1_530_000.0, 30.0
_PATCH_CELLS = 6.0
_BYTES_PER_CELL = 150


def population(
    seed: int = 0,
    *,
    size: int | tuple[int, int] = 150,
    means: Mapping[str, float] | None = None,
    correlations: Mapping[tuple[str, str], float] | ArrayLike | None = None,
    forest_share: float = 0.5,
) -> xr.Dataset:
    """The population of the SAR Handbook's chapter 7 (section 7.3), whose true mean is known.

    Biomass, lidar and SAR are exponential and forest is Bernoulli. Each is F⁻¹(Φ(z)) of correlated normals z,
    whose own correlations are solved for so that the final variables have the ones asked for. Forest cells
    are placed where a smooth random field is highest.

    Parameters
    ----------
    seed
        Fixes every cell.
    size
        Cells along each side, or (rows, columns). A cell is 30 m wide.
    means
        Any of ``biomass`` (50 Mg/ha), ``lidar`` (5) and ``sar`` (1). They only set the scale.
    correlations
        Pairs to change from Table 7.2, such as ``{("biomass", "sar"): 0.5}``, or a whole 4 × 4 matrix in the
        order biomass, lidar, sar, forest.
    forest_share
        The share of the cells that are forest.

    Returns
    -------
    xarray.Dataset
        Rasters ``biomass``, ``lidar``, ``sar`` and ``forest`` (0 or 1), with a CRS.
    """
    shape, scales = _shape(size), _means(means)
    cells = math.prod(shape)
    if not isinstance(forest_share, Real) or not 0 < forest_share < 1:
        raise InputError(f"forest_share is {forest_share!r}. Give a share between 0 and 1, such as 0.5.")
    root = _copula_root(_target_correlations(correlations), float(forest_share))
    random = generator(seed)
    normals = random.standard_normal((cells, len(NAMES))) @ root.T
    field = gaussian_filter(random.standard_normal(shape), _PATCH_CELLS)

    forest_cells = round(forest_share * cells)
    on_forest = _highest(field.ravel(), forest_cells)
    is_forest = _highest(normals[:, -1], forest_cells)
    placed = np.empty_like(normals)
    placed[on_forest], placed[~on_forest] = normals[is_forest], normals[~is_forest]

    layers = {name: scales[name] * _exponential(placed[:, index]) for index, name in enumerate(MEANS)}
    layers["forest"] = on_forest.astype(np.uint8)
    dataset = xr.Dataset(
        {name: (("y", "x"), values.reshape(shape)) for name, values in layers.items()},
        coords={
            "y": _NORTH - _CELL * (np.arange(shape[0]) + 0.5),
            "x": _WEST + _CELL * (np.arange(shape[1]) + 0.5),
        },
    )
    dataset["biomass"].attrs["units"] = "Mg/ha"
    return dataset.rio.write_crs(_CRS).rio.write_transform(Affine(_CELL, 0, _WEST, 0, -_CELL, _NORTH))


def generator(seed: int, *stream: int) -> np.random.Generator:
    """The random numbers of one `stream` under a seed."""
    return np.random.default_rng([whole_number(seed, "seed", 0), *stream])


def _shape(size: int | tuple[int, int]) -> tuple[int, int]:
    sides = np.atleast_1d(size)
    if sides.shape not in ((1,), (2,)) or sides.dtype.kind not in "iu" or sides.min() < 2:
        raise InputError(
            f"size is {size!r}. Give the cells along a side, or (rows, columns), each 2 or more."
        )
    rows, columns = int(sides[0]), int(sides[-1])
    _limits.check(rows * columns * _BYTES_PER_CELL, _limits.MEMORY, f"A population of {rows:,} × {columns:,}")
    return rows, columns


def _means(means: Mapping[str, float] | None) -> dict[str, float]:
    for name, mean in (means or {}).items():
        if name not in MEANS or not isinstance(mean, Real) or not 0 < mean < math.inf:
            raise InputError(f"means has {name!r}: {mean!r}. Give a positive mean of biomass, lidar or sar.")
    return MEANS | dict(means or {})


def _target_correlations(given: Mapping[tuple[str, str], float] | ArrayLike | None) -> np.ndarray:
    if given is None or isinstance(given, Mapping):
        matrix = np.eye(len(NAMES))
        for pair, value in [*CORRELATIONS.items(), *(given or {}).items()]:
            if not isinstance(pair, tuple) or len(pair) != 2 or len(set(pair) & set(NAMES)) != 2:
                raise InputError(f"correlations has the key {pair!r}. Give two of {', '.join(NAMES)}.")
            row, column = map(NAMES.index, pair)
            matrix[row, column] = matrix[column, row] = value
        return matrix
    matrix = np.asarray(given, dtype=float)
    if matrix.shape != (4, 4) or not np.allclose(matrix, matrix.T) or not np.allclose(matrix.diagonal(), 1):
        raise InputError("correlations must be a symmetric 4 × 4 matrix with ones on its diagonal, or pairs.")
    return matrix


def _exponential(normal: np.ndarray) -> np.ndarray:
    """The exponential variable of mean 1, and so of variance 1, at the same quantile."""
    return -log_ndtr(-normal)


def _final_correlation(latent: float, forest_share: float | None) -> float:
    """The correlation of an exponential with another, or with the forest indicator, by quadrature."""
    nodes, weights = hermegauss(96)
    weights, rest = weights / weights.sum(), math.sqrt(1 - latent**2)
    if forest_share is None:
        other = _exponential(latent * nodes[:, None] + rest * nodes) @ weights - 1
    else:
        chance = ndtr((latent * nodes + ndtri(forest_share)) / rest)
        other = (chance - forest_share) / math.sqrt(forest_share * (1 - forest_share))
    return float(weights @ (_exponential(nodes) * other))


def _latent_correlation(pair: tuple[str, str], target: float, forest_share: float | None) -> float:
    edge = 0.9999 if forest_share is None else 0.99
    low, high = (_final_correlation(latent, forest_share) for latent in (-edge, edge))
    if not low <= target <= high:
        raise InputError(
            f"{pair[0]} and {pair[1]} cannot have a correlation of {target:g}. "
            f"With their distributions it lies between {low:.3f} and {high:.3f}."
        )
    return brentq(lambda latent: _final_correlation(latent, forest_share) - target, -edge, edge)


def _copula_root(target: np.ndarray, forest_share: float) -> np.ndarray:
    latent = np.eye(len(NAMES))
    for row, column in itertools.combinations(range(len(NAMES)), 2):
        pair = NAMES[row], NAMES[column]
        share = forest_share if "forest" in pair else None
        latent[row, column] = latent[column, row] = _latent_correlation(pair, target[row, column], share)
    try:
        return np.linalg.cholesky(latent)
    except np.linalg.LinAlgError:
        raise InputError(
            "No population has all these correlations at once: two variables that both follow a third closely "
            "must follow each other too. Change the related pairs together."
        ) from None


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    chosen = np.zeros(len(values), bool)
    chosen[np.argsort(values)[len(values) - count :]] = True
    return chosen
