"""The weighted mean of shots that come in groups (segments or tracks), for many domains at once."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from sylvar._errors import warn
from sylvar._io.tabular.zones import read_zones
from sylvar._raster.zoning import is_raster
from sylvar._result import ALL, Estimate
from sylvar.estimate._locate import zone_rows
from sylvar.estimate._population import Where
from sylvar.estimate._shot_model import ShotValues

# Shots are laid over zones this many at a time, since each needs a shape meanwhile.
_BATCH = 250_000


class Domains(NamedTuple):
    """Row `rows[k]` of the shots lies in domain `numbers[k]`, one of `size`. Domains may overlap."""

    size: int
    numbers: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, members: Sequence[np.ndarray]) -> "Domains":
        numbers = np.repeat(np.arange(len(members)), [len(rows) for rows in members])
        return cls(len(members), numbers, np.concatenate(members))

    def total(self, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.numbers, values, self.size)


def shot_means(
    values: ShotValues,
    weights: np.ndarray,
    groups: np.ndarray,
    domains: Domains,
    *,
    cut: np.ndarray | None = None,
    successive: bool = False,
) -> pd.DataFrame:
    """For each domain: n, groups, mean, var_sampling, var_parameter, df, and the count `outside` the range.

    With w a shot's share of its domain's weight (shots of weight 0 take no part):

        mean = Σ wŷ,   var_parameter = Σ over fits of z̄′Cov(b)z̄,   z̄ = Σ wz

    `groups` numbers the sampling units from 0. See `_sampling_variance` for `cut` and `successive`.
    """
    used = weights[domains.rows] > 0
    domains = Domains(domains.size, domains.numbers[used], domains.rows[used])
    _, numbers, rows = domains
    n = domains.total()
    w = weights[rows] / domains.total(weights[rows])[numbers]
    mean = np.where(n > 0, domains.total(w * values.prediction[rows]), np.nan)

    # Each domain's groups, in order: their shares h of its weight, and their parts u of its error.
    stride = int(groups.max()) + 1
    keys, unit = np.unique(numbers * stride + groups[rows], return_inverse=True)
    units = Domains(domains.size, keys // stride, keys % stride)
    h, u = np.bincount(unit, w), np.bincount(unit, w * (values.prediction[rows] - mean[numbers]))
    sampling, sampling_df = _sampling_variance(units, h, u, cut, successive)

    shares = csr_array((w, (numbers, rows)), shape=(domains.size, len(weights)))
    parameter = np.where(n > 0, 0.0, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = sampling**2 / sampling_df
        for gradient, root, df in values.terms():
            z = np.column_stack([shares @ np.broadcast_to(column, weights.shape) for column in gradient])
            term = np.sum((z @ root) ** 2, axis=1)
            parameter, spread = parameter + term, spread + term**2 / df
        satterthwaite = np.where(spread == 0, sampling_df, (sampling + parameter) ** 2 / spread)
    return pd.DataFrame(
        {
            "n": n,
            "groups": units.total(),
            "mean": mean,
            "var_sampling": sampling,
            "var_parameter": parameter,
            "df": np.where(parameter == 0, sampling_df, satterthwaite),
            "outside": np.nan if values.outside is None else domains.total(values.outside[rows]),
        }
    )


def _sampling_variance(
    units: Domains, h: np.ndarray, u: np.ndarray, cut: np.ndarray | None, successive: bool
) -> tuple[np.ndarray, np.ndarray]:
    """m/(m − 1)·Σu² over a domain's m groups, on m − 1 degrees of freedom; NaN where m < 2.

    A domain that is `cut` from the design holds slivers of some groups, and there m overstates what it
    knows. It takes Σu²/(1 − 2h + Σh²), on 1/Σh² − 1 degrees of freedom: the same when the h are equal.
    `successive` replaces the sum of squares by half the sum of squared steps from group to group.
    """
    m = units.total().astype(float)
    m[m < 2] = np.nan
    divisor, df = (1 - 1 / m)[units.numbers], m - 1
    if cut is not None:
        squares = np.where(np.isnan(m), np.nan, units.total(h**2))
        divisor = np.where(cut[units.numbers], 1 - 2 * h + squares[units.numbers], divisor)
        df = np.where(cut, np.maximum(1 / squares - 1, 1), df)
    v = u / np.sqrt(divisor)
    if successive:
        steps = np.diff(v, prepend=0) * (np.diff(units.numbers, prepend=-1) == 0)
        # Neighbouring steps share a term, which costs about a third of the degrees of freedom.
        variance, df = units.total(steps**2) / 2, 2 * df**2 / (3 * df - 1)
    else:
        variance = units.total(v**2)
    return np.where(np.isnan(m), np.nan, variance), df


def domain_notes(row: Any, group: str) -> Iterator[str]:
    """What a reader of one row of `shot_means` should know. `group` is "segment" or "track"."""
    if row.n == 0:
        yield "No shot lies here, so there is no estimate."
    elif row.n == 1:
        yield "Only one shot lies here, and a variance needs two."
    elif row.groups == 1:
        yield f"All {row.n:,} shots here lie in one {group}, and a variance needs two."
    if row.n and row.outside == 0:
        yield "No shot lies outside the plots' predictor range."
    elif row.n and row.outside > 0:
        share = row.outside / row.n
        yield f"{row.outside:,.0f} of {row.n:,} shots ({share:.1%}) lie outside the plots' predictor range."


def as_estimate(row: Any, estimator: str, notes: Sequence[str]) -> Estimate:
    """One row of `shot_means`."""
    components = {"sampling": float(row.var_sampling), "parameter": float(row.var_parameter)}
    return Estimate(
        float(row.mean),
        components,
        float(row.df),
        int(row.n),
        tuple(dict.fromkeys(notes)),
        estimator=estimator,
    )


def caution(message: str) -> str:
    """Warn of something that also goes in the notes."""
    warn(message)
    return message


def shots_by_zone(shots: pd.DataFrame, zones: Any, field: str | None) -> Mapping[str, np.ndarray]:
    """Zone → the rows that lie in it: ``(all)`` for their union, every polygon, or each code that has a shot."""
    parts: dict[str, list[np.ndarray]] = {ALL: []}
    if zones is not None and not is_raster(zones):
        zones, field = read_zones(zones, field), "zone"
        parts |= {name: [] for name in zones["zone"]}
    for start in range(0, len(shots), _BATCH):
        for name, rows in zone_rows(shots.iloc[start : start + _BATCH], Where(zones, field=field)).items():
            parts.setdefault(name, []).append(rows + start)
    return {name: np.concatenate([np.empty(0, np.intp), *found]) for name, found in parts.items()}
