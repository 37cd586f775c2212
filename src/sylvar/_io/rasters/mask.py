"""Forest masks: any raster of codes as a layer of 0 and 1."""

from copy import copy
from typing import Any

import numpy as np

from sylvar._errors import InputError
from sylvar._grid import Window
from sylvar._io.rasters.align import Shifted
from sylvar._io.rasters.band import StoredBand
from sylvar._io.rasters.coding import Coding, Decoded, numbers_of
from sylvar._io.rasters.layer import DerivedLayer, Layer
from sylvar._io.rasters.mosaic import Mosaic
from sylvar._io.rasters.raster import as_layer
from sylvar._io.rasters.survey import take_sample
from sylvar._kernels.decode import look_up

_LISTED = 20
_FEW = 4  # Up to this many comparisons of bytes, which vectorise, beat one lookup, which does not.


def _listing(values: Any) -> str:
    distinct = np.unique(values)
    distinct = distinct[~np.isnan(distinct)]
    more = f", … {distinct[-1]:.10g} ({distinct.size:,} in all)" if distinct.size > _LISTED else ""
    digits = 7 if distinct.dtype == np.float32 else 15
    return ", ".join(f"{value:.{digits}g}" for value in distinct[:_LISTED]) + more or "only nodata"


def _not_binary(name: str, values: np.ndarray) -> InputError:
    return InputError(
        f"{name} is used as a mask, but holds values other than 0 and 1. Values found: {_listing(values)}. "
        "Say which of them are forest, as in forest = [1]."
    )


def _storable(codes: Any, dtype: np.dtype) -> np.ndarray:
    """Those of the codes that a pixel of this type can hold."""
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        codes = [
            int(code) for code in codes if float(code).is_integer() and limits.min <= code < limits.max + 1
        ]
    with np.errstate(over="ignore"):
        return np.array(codes, dtype)


class MaskLayer(DerivedLayer):
    """1 where the source holds a `forest` code. With none given it must hold only 0, 1 and missing values.

    With a `coding`, the source gives stored numbers, which are compared as they are.
    """

    def __init__(self, source: Layer, forest: tuple[float, ...] | None, coding: Coding | None = None) -> None:
        super().__init__(source.grid, source.name, np.uint8, source.tile, source.notes)
        self.source, self.forest, self.coding = source, forest, coding
        self._type = np.dtype(np.uint8) if source.dtype == bool else source.dtype
        self._nodata = _storable(coding.codes.tolist() if coding else (), self._type)
        self._codes = np.setdiff1d(_storable(forest or (1,), self._type), self._nodata)

    def read(self, window: Window) -> np.ndarray:
        stored = self.source.read(window)
        stored = stored.view(np.uint8) if stored.dtype == bool else stored
        if self.forest is None and stored.size:
            if stored.dtype == np.uint8 and self._codes.size and stored.max() <= 1:
                return np.ascontiguousarray(stored)
            self._check(stored)
        return self._select(stored)

    def _check(self, stored: np.ndarray) -> None:
        known = sum(np.count_nonzero(stored == code) for code in {0, 1, *self._nodata.tolist()})
        if known == stored.size or known + np.count_nonzero(stored != stored) == stored.size:
            return
        values = self.coding.apply(np.array(stored, self.coding.dtype, order="C")) if self.coding else stored
        if ((values != 0) & (values != 1) & ~np.isnan(values)).any():
            raise _not_binary(self.name, values)

    def _select(self, stored: np.ndarray) -> np.ndarray:
        if not 0 < self._codes.size <= _FEW:
            if stored.dtype != np.uint8:
                return np.ascontiguousarray(np.isin(stored, self._codes)).view(np.uint8)
            table = np.isin(np.arange(256), self._codes).view(np.uint8)
            return look_up(stored.ravel(), table).reshape(stored.shape)
        chosen = np.equal(stored, self._codes[0], order="C")
        for code in self._codes[1:]:
            chosen |= stored == code
        return chosen.view(np.uint8)


def _classify(layer: Layer, forest: tuple[float, ...] | None) -> Layer:
    """The mask of a layer, taken as near to the stored bytes as may be."""
    if isinstance(layer, Mosaic) and not layer.overlapping:
        return layer.map(lambda tile: _classify(tile, forest))
    if isinstance(layer, Shifted):
        shifted = copy(layer)
        shifted.source, shifted.dtype = _classify(layer.source, forest), np.dtype(np.uint8)
        return shifted
    if not isinstance(layer, Decoded) or not layer.is_plain:
        return MaskLayer(layer, forest)
    stored = copy(layer.source)
    if isinstance(stored, StoredBand) and not stored.blanks_pixels:
        stored.dtype = layer.coding.stored
    stored.name, stored.notes = layer.name, layer.notes
    return MaskLayer(stored, forest, layer.coding)


def _check_sample(layer: Layer, mask: Layer, forest: tuple[float, ...] | None) -> None:
    sample = take_sample(mask if forest else layer)
    mask.notes = tuple(dict.fromkeys([*mask.notes, *sample.remarks]))
    if forest is None:
        if ((sample.values != 0) & (sample.values != 1) & ~np.isnan(sample.values)).any():
            raise _not_binary(layer.name, sample.values)
        return
    if sample.values.any():
        return
    # Rare forest escapes a sample. This search ends at the first forest pixel, so only a mistake reads it all.
    rows = mask.tile[0] * max(1024 // mask.tile[0], 1)
    if take_sample(mask, 64).values.any() or any(
        mask.read(window).any() for window in mask.grid.window.split(rows, 8192)
    ):
        return
    raise InputError(
        f"forest = [{_listing(forest)}] matches no pixel of {layer.name}. "
        f"Values found: {_listing(take_sample(layer, 64).values)}. Choose among those."
    )


def as_mask(mask: Any, forest: Any = None, *, need_crs: bool = True) -> Layer:
    """A path or an array as a uint8 layer: 1 on forest, and 0 elsewhere and on nodata.

    `forest` lists the values that count. Without it, any value but 0 and 1 is refused: at once if a sample
    shows one, and otherwise by the read that meets it.
    """
    codes = None if forest is None else numbers_of(forest, "forest")
    if codes is not None and (not codes or not np.isfinite(codes).all()):
        raise InputError(f"forest is {forest!r}. List the mask's values that are forest, as in forest = [1].")
    unnamed = getattr(mask, "name", None) is None
    layer = as_layer(mask, "The mask" if unnamed else None, need_crs=need_crs, survey=False)
    if layer.dtype == np.uint8:  # It has been through here already.
        return layer
    classified = _classify(layer, codes)
    if not layer.collections():  # A look at a Dask array would compute it.
        _check_sample(layer, classified, codes)
    return classified
