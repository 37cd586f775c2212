"""How the errors of two distinct pixels correlate with the ground distance between them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sylvar._arguments import number_up_to
from sylvar._display import PALETTE, axes, html_card, readable
from sylvar._errors import InputError

# −ln 0.05: the exponential and Gaussian shapes have fallen to 0.05 at their range.
DECAY = math.log(20.0)
MAX_PARTS = 16
_ROUNDING = 1e-9


def _range(value: object) -> float:
    return number_up_to(
        value, "The correlogram's range", 1e12, "Give a finite distance in metres, or 0 for no correlation."
    )


class Correlogram(ABC):
    """The correlation ρ(d) between the errors of two distinct pixels d ground metres apart.

    Build one from `Exponential`, `Spherical` or `Gaussian`, or from a weighted sum such as
    ``0.6 * Exponential(100) + 0.4 * Spherical(5000)``. What the weights lack of 1 is a nugget.
    """

    range: float
    nugget: float

    # Lets ``numpy.float64(0.6) * shape`` reach `__rmul__`.
    __array_ufunc__ = None

    @abstractmethod
    def _weighted_shapes(self) -> tuple[tuple[float, "_Shape"], ...]: ...

    @abstractmethod
    def with_range(self, range: float) -> "Correlogram":
        """The same shape, stretched so that its (longest) range is `range` metres."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """A description made of JSON types."""

    def _active(self) -> list[tuple[float, "_Shape"]]:
        sills = ((weight * (1 - shape.nugget), shape) for weight, shape in self._weighted_shapes())
        return [(sill, shape) for sill, shape in sills if sill > 0 and shape.range > 0]

    def _parts(self) -> np.ndarray:
        """Rows of (kind, weight, range) for kernels; kind 0 is exponential, 1 spherical and 2 Gaussian.

        Weights include 1 − nugget. Parts without weight or range are left out, so there may be no row.
        """
        rows = [(shape._kind, sill, shape.range) for sill, shape in self._active()]
        return np.array(rows, dtype=np.float64).reshape(-1, 3)

    def __call__(self, distance: ArrayLike) -> np.ndarray:
        """ρ at distances in metres. It is continuous at 0, where it is 1 − nugget."""
        metres = np.abs(np.asarray(distance, dtype=np.float64))
        total = np.zeros(metres.shape)
        with np.errstate(under="ignore", over="ignore"):
            for sill, shape in self._active():
                total += sill * shape._correlation(metres / shape.range)
        return total[()]

    def _reach(self, loss: float) -> float:
        """The distance in metres beyond which lies the share `loss` of the plane integral ∫ρ(d)·2πd dd.

        For the exponential shape that share is (1 + t)·exp(−t), with t = d·ln 20/range.
        """
        if not 0 < loss < 1:
            raise InputError(f"The loss is {loss!r}. Give a share between 0 and 1, such as 1e-5.")
        parts = self._active()
        if not parts:
            return 0.0
        unit = max(shape.range for _, shape in parts)

        def beyond(metres: float) -> float:
            return sum(
                sill * (shape.range / unit) ** 2 * shape._tail(metres / shape.range) for sill, shape in parts
            )

        allowed, low, high = loss * beyond(0.0), 0.0, unit
        while beyond(high) > allowed:
            high *= 2
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if beyond(middle) > allowed else (low, middle)
        return high

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Correlogram) and sorted(self._parts().tolist()) == sorted(
            other._parts().tolist()
        )

    def __hash__(self) -> int:
        return hash(tuple(sorted(self._parts().flat)))

    def __mul__(self, weight: float) -> "Correlogram":
        weight = number_up_to(weight, "The correlogram's weight", 1, "Give a share between 0 and 1.")
        return Nested(tuple((weight * own, shape) for own, shape in self._weighted_shapes()))

    __rmul__ = __mul__

    def __add__(self, other: "Correlogram") -> "Correlogram":
        if not isinstance(other, Correlogram):
            return NotImplemented
        return Nested(self._weighted_shapes() + other._weighted_shapes())

    def __radd__(self, other: int) -> "Correlogram":
        return self if other == 0 else NotImplemented  # `sum` starts from 0

    def plot(self, ax: Any = None) -> Any:
        """Draw ρ against distance, and return the matplotlib axes."""
        ax = axes(ax)
        metres = np.linspace(0, 1.5 * self.range or 1.0, 300)
        ax.plot(metres, self(metres), color=PALETTE[0])
        ax.set(xlabel="distance (m)", ylabel="correlation", xlim=(0, metres[-1]), ylim=(0, 1.02))
        return ax

    def _repr_html_(self) -> str:
        rows = [(type(shape).__name__, sill, shape.range) for sill, shape in self._active()]
        table = [("shape", "weight", "range (m)"), *rows] if rows else []
        return html_card("Correlogram", {"range (m)": self.range, "nugget": self.nugget}, table=table)


@dataclass(frozen=True, eq=False)
class _Shape(Correlogram):
    range: float
    nugget: float = 0.0

    _kind: ClassVar[int]

    def __post_init__(self) -> None:
        object.__setattr__(self, "range", _range(self.range))
        object.__setattr__(
            self,
            "nugget",
            number_up_to(self.nugget, "The correlogram's nugget", 1, "Give a share between 0 and 1."),
        )

    @staticmethod
    @abstractmethod
    def _correlation(h: np.ndarray) -> np.ndarray:
        """ρ without its nugget, at h = distance/range."""

    @staticmethod
    @abstractmethod
    def _tail(h: float) -> float:
        """∫ρ(u)·u du from h to infinity."""

    def _weighted_shapes(self) -> tuple[tuple[float, "_Shape"], ...]:
        return ((1.0, self),)

    def with_range(self, range: float) -> "_Shape":
        """The same shape and nugget with another range in metres."""
        return replace(self, range=range)

    def to_dict(self) -> dict[str, Any]:
        """A description made of JSON types."""
        return {"kind": type(self).__name__.lower(), "range": self.range, "nugget": self.nugget}


class Exponential(_Shape):
    """ρ(d) = (1 − nugget)·exp(d·ln 0.05/range) (McRoberts et al. 2019).

    Parameters
    ----------
    range
        Ground metres at which the shape has fallen to 0.05; 0 for no correlation.
    nugget
        The share of the variance that is correlated at no distance.
    """

    _kind = 0

    @staticmethod
    def _correlation(h: np.ndarray) -> np.ndarray:
        return np.exp(-DECAY * h)

    @staticmethod
    def _tail(h: float) -> float:
        return (1 + DECAY * h) * math.exp(-DECAY * h) / DECAY**2


class Spherical(_Shape):
    """ρ(d) = (1 − nugget)·(1 − 1.5h + 0.5h³) for h = d/range below 1, and 0 beyond.

    Parameters
    ----------
    range
        Ground metres at which the correlation reaches 0; 0 for no correlation.
    nugget
        The share of the variance that is correlated at no distance.
    """

    _kind = 1

    @staticmethod
    def _correlation(h: np.ndarray) -> np.ndarray:
        h = np.minimum(h, 1.0)
        return (1 - h) ** 2 * (1 + h / 2)

    @staticmethod
    def _tail(h: float) -> float:
        return (1 - h) ** 3 * (1 + 3 * h + h * h) / 10 if h < 1 else 0.0


class Gaussian(_Shape):
    """ρ(d) = (1 − nugget)·exp((d/range)²·ln 0.05).

    Parameters
    ----------
    range
        Ground metres at which the shape has fallen to 0.05; 0 for no correlation.
    nugget
        The share of the variance that is correlated at no distance.
    """

    _kind = 2

    @staticmethod
    def _correlation(h: np.ndarray) -> np.ndarray:
        return np.exp(-DECAY * h * h)

    @staticmethod
    def _tail(h: float) -> float:
        return math.exp(-DECAY * h * h) / (2 * DECAY)


@dataclass(frozen=True, eq=False, repr=False)
class Nested(Correlogram):
    """ρ(d) = Σ weight·shape(d). Its range is the longest of its shapes', and its nugget 1 − ρ(0)."""

    _shapes: tuple[tuple[float, _Shape], ...]
    range: float = field(init=False)
    nugget: float = field(init=False)

    def __post_init__(self) -> None:
        if not 0 < len(self._shapes) <= MAX_PARTS:
            raise InputError(f"The correlogram sums {len(self._shapes)} shapes. Use 1 to {MAX_PARTS}.")
        total = sum(weight for weight, _ in self._shapes)
        if total > 1 + _ROUNDING:
            raise InputError(
                f"The correlogram's weights sum to {readable(total)}, and a correlation cannot pass 1. "
                "Give each shape its share of the variance, as in 0.6 * a + 0.4 * b."
            )
        active = self._active()
        object.__setattr__(self, "range", max((shape.range for _, shape in active), default=0.0))
        object.__setattr__(self, "nugget", max(0.0, 1.0 - sum(sill for sill, _ in active)))

    def _weighted_shapes(self) -> tuple[tuple[float, _Shape], ...]:
        return self._shapes

    def with_range(self, range: float) -> "Nested":
        """The same sum with every range scaled alike, so that the longest is `range` metres."""
        longest = _range(range)

        def stretched(shape: _Shape) -> _Shape:
            return shape.with_range(shape.range / self.range * longest if self.range else longest)

        return Nested(tuple((weight, stretched(shape)) for weight, shape in self._shapes))

    def to_dict(self) -> dict[str, Any]:
        """A description made of JSON types."""
        parts = [{"weight": weight, **shape.to_dict()} for weight, shape in self._shapes]
        return {"kind": "sum", "parts": parts}

    def __repr__(self) -> str:
        return " + ".join(f"{weight!r} * {shape!r}" for weight, shape in self._shapes)


SHAPES: Mapping[str, type[_Shape]] = {
    "exponential": Exponential,
    "spherical": Spherical,
    "gaussian": Gaussian,
}


def correlogram_from_dict(description: object) -> Correlogram:
    """The correlogram that `to_dict` described. Anything else raises an `InputError`."""
    if isinstance(description, Mapping) and description.get("kind") == "sum":
        parts = description.get("parts")
        if not isinstance(parts, list | tuple) or not all(isinstance(part, Mapping) for part in parts):
            raise InputError('A correlogram of kind "sum" needs "parts": a list of shapes with weights.')
        weights = [
            number_up_to(part.get("weight"), "The correlogram's weight", 1, "Give a share between 0 and 1.")
            for part in parts
        ]
        shapes = [_shape_from_dict({k: v for k, v in part.items() if k != "weight"}) for part in parts]
        return Nested(tuple(zip(weights, shapes, strict=True)))
    return _shape_from_dict(description)


def _shape_from_dict(description: object) -> _Shape:
    if (
        not isinstance(description, Mapping)
        or str(description.get("kind")) not in SHAPES
        or not {"kind", "range"} <= set(description) <= {"kind", "range", "nugget"}
    ):
        raise InputError(
            f"{description!r:.120} describes no correlogram. Give a kind ({', '.join(SHAPES)}), a range and "
            'perhaps a nugget, as in {"kind": "exponential", "range": 200}.'
        )
    return SHAPES[description["kind"]](description["range"], description.get("nugget", 0.0))
