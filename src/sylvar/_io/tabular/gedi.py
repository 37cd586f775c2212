"""GEDI L2A heights and L4A biomass, from any number of granules."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from sylvar import _limits
from sylvar._arguments import number_up_to
from sylvar._errors import InputError, SylvarError
from sylvar._io.files import existing_path, unzipped, zip_members
from sylvar._io.tabular import granule
from sylvar._io.tabular.columns import listed
from sylvar._io.tabular.domain import DEGREES, domain_test
from sylvar._io.tabular.granule import ALGORITHM_10, LATITUDE, LONGITUDE, Columns
from sylvar._io.tabular.point_array import point_array
from sylvar._io.tabular.shapes import with_shapes
from sylvar._io.tabular.sheet import Record

HDF5 = (".h5", ".hdf5", ".he5")
# Stored biomass and predictors are single precision. The tolerance is absolute (Mg/ha) plus relative.
TOLERANCE = 0.01, 1e-3

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


def read_gedi(
    paths: Paths,
    *,
    domain: Any = None,
    product: str | None = None,
    columns: Iterable[str] = (),
    quality: bool = True,
    drop_degraded: bool = False,
    min_sensitivity: float | None = None,
    drop_algorithm_10: bool = False,
) -> gpd.GeoDataFrame:
    """Read the shots of GEDI L2A or L4A granules, one granule at a time.

    Parameters
    ----------
    paths
        A granule, a zip, a folder or a pattern such as ``"gedi/*.h5"``, or a list of these.
    domain
        Keep only shots in these zones, on this raster's extent, or in (west, south, east, north) degrees.
    product
        ``"L2A"`` or ``"L4A"``, where `paths` hold other products too.
    columns
        Further datasets of a beam, such as ``"land_cover_data/pft_class"``, and for L2A heights such as ``"rh60"``.
    quality
        Keep only shots whose quality flag is 1.
    drop_degraded
        Also drop shots with a non-zero `degrade_flag`, whose position is less sure.
    min_sensitivity
        Also drop shots that see the ground through less canopy cover than this share.
    drop_algorithm_10
        Also drop the L4A shots of release ``_01_V002`` whose `selected_algorithm` is 10. Their biomass is faulty.

    Returns
    -------
    geopandas.GeoDataFrame
        In EPSG:4326, by `shot_number`, with `orbit`, `beam` and `track`. L2A gives `rh25` … `rh100` in metres.
        L4A gives `agbd` in Mg/ha, `predict_stratum`, `xvar_1` … and `model`, an index into ``attrs["models"]``:
        agbd = bias_correction · max(par · (1, xvar), 0)². ``attrs["dropped"]`` counts what each filter removed.
    """
    if product not in (None, "L2A", "L4A"):
        raise InputError(f"product is {product!r}. Give 'L2A' or 'L4A'.")
    if min_sensitivity is not None:
        min_sensitivity = number_up_to(min_sensitivity, "min_sensitivity", 1, "Give a share, such as 0.95.")
    files = granule_files(paths)
    further = [columns] if isinstance(columns, str) else list(columns)
    inside = None if domain is None else domain_test(domain)
    request = granule.Request(inside, further, quality, drop_degraded, min_sensitivity, drop_algorithm_10)
    shots = _Shots(Record(files[0].name if len(files) == 1 else f"{len(files):,} GEDI files"), product)
    for file in files:
        for member in zip_members(file, HDF5) if file.suffix.lower() == ".zip" else [None]:
            with _opened(file, member) as (opened, name):
                shots.add(opened, name, request)
    return shots.table()


def granule_files(paths: Paths) -> list[Path]:
    """The granules and zips of granules that `paths` name, each once, in the order of their names."""
    entries = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str) else [paths]
    files = {}
    for entry in entries:
        found = _expanded(entry)
        if not found:
            raise InputError(f"{entry} holds or matches no GEDI granule. Give .h5 files, or zips of them.")
        files.update({file.resolve(): file for file in found})
    if not files:
        raise InputError("No GEDI granule is given. Give .h5 files, zips of them, or their folder.")
    return sorted(files.values(), key=lambda file: (file.name, file))


def _expanded(entry: Any) -> list[Path]:
    if (
        isinstance(entry, str | os.PathLike)
        and not os.path.exists(entry)
        and re.search(r"[*?\[]", str(entry))
    ):
        candidates = [Path(name) for name in glob.glob(os.path.expanduser(entry), recursive=True)]
    elif (path := existing_path(entry)).is_dir():
        candidates = list(path.rglob("*"))
    else:
        return [path] if path.suffix.lower() != ".zip" or _holds_granules(path) else []
    return [file for file in candidates if not file.name.startswith(".") and _holds_granules(file)]


def _holds_granules(file: Path) -> bool:
    suffix = file.suffix.lower()
    return file.is_file() and (suffix in HDF5 or (suffix == ".zip" and bool(zip_members(file, HDF5))))


def is_gedi(source: object) -> bool:
    """Whether a source of shots names granules rather than a table."""
    if isinstance(source, list | tuple):
        return bool(source) and is_gedi(source[0])
    if not isinstance(source, str | os.PathLike):
        return False
    if os.path.isfile(source):
        return _holds_granules(Path(source))
    try:
        return bool(_expanded(source))
    except InputError:
        return os.path.isdir(source) or Path(source).suffix.lower() in HDF5


@contextmanager
def _opened(file: Path, member: str | None) -> Iterator[tuple[Any, str]]:
    import h5py  # Only here, since every table is first asked whether it is a granule.

    with nullcontext(file) if member is None else unzipped(file, member) as path:
        try:
            # Locking fails on read-only and many cluster file systems, and nothing is written here.
            with h5py.File(path, "r", locking=False) as opened:
                yield opened, path.name
        except SylvarError:
            raise
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError) as error:
            raise InputError(
                f"{path.name} cannot be read as a GEDI granule ({error}). Download it again; a failed "
                "Earthdata login saves a web page under the granule's name."
            ) from error


class _Shots:
    """The shots and models gathered so far."""

    def __init__(self, record: Record, product: str | None) -> None:
        self.record, self.product, self.chosen = record, product, product is not None
        self.parts: list[Columns] = []
        self.models: list[dict[str, Any]] = []
        self.names: list[str] = []
        self.skipped = self.size = self.mismatches = 0

    def add(self, opened: Any, name: str, request: granule.Request) -> None:
        product = granule.product_of(opened)
        # A subsetting service returns a granule without beams where the track misses the area.
        empty = not granule.beams(opened) and "METADATA" in opened
        if empty or (self.chosen and product != self.product):
            self.skipped += 1
            return
        if product is None or product != (self.product or product):
            what = (
                f"is {product}, but other granules are {self.product}"
                if product
                else "is neither L2A nor L4A"
            )
            raise InputError(f"{name} {what}. Leave it out, or choose with product='L4A' or product='L2A'.")
        self.product = product
        self.names.append(granule.original_name(opened, name))
        strata = {
            stratum: self._index(stratum, model) for stratum, model in granule.stratum_models(opened).items()
        }
        for part in granule.read_beams(opened, name, product, request, self.record.dropped):
            if strata and "predict_stratum" in part and "xvar_1" in part:
                part = self._with_models(part, strata)
            self.parts.append(part)
            self.size += sum(values.nbytes for values in part.values())
            _limits.check(
                2 * self.size, _limits.MEMORY, f"Reading {self.record.source} without a smaller domain"
            )

    def _index(self, stratum: str, model: dict[str, Any]) -> int:
        """Strata that share a fitted model share its error, so they must get one entry."""
        fits = [(known["par"], known["vcov"]) for known in self.models]
        if (fit := (model["par"], model["vcov"])) not in fits:
            fits.append(fit)
            self.models.append({**model, "strata": []})
        known = self.models[fits.index(fit)]
        known["strata"] = sorted({*known["strata"], stratum})
        return fits.index(fit)

    def _with_models(self, part: Columns, strata: dict[str, int]) -> Columns:
        """Give each shot its model, and count the shots whose stored biomass that model does not give."""
        names, codes = np.unique(part["predict_stratum"], return_inverse=True)
        model = np.array([strata.get(name.decode(), -1) for name in names], np.int16)[codes]
        predictors = np.column_stack([values for name, values in part.items() if name.startswith("xvar_")])
        biomass = np.full(len(model), np.nan)
        for index in np.unique(model[model >= 0]):
            biomass[model == index] = granule.modelled_biomass(self.models[index], predictors[model == index])
        known = np.isfinite(biomass)
        agrees = np.isclose(biomass, part["agbd"], atol=TOLERANCE[0], rtol=TOLERANCE[1])
        self.mismatches += int(np.count_nonzero(known & ~agrees))
        if not known.all():
            self.record.dropped["no model or predictors"] += int(np.count_nonzero(~known))
        return {name: values[known] for name, values in {**part, "model": model}.items()}

    def table(self) -> gpd.GeoDataFrame:
        record = self.record
        if not any(len(part["shot_number"]) for part in self.parts):
            counts = ", ".join(f"{count:,} for {reason}" for reason, count in (+record.dropped).items())
            cause = f"Dropped: {counts}. Check the domain and the filters" if counts else "Check the product"
            raise InputError(f"{record.source}: no {self.product or 'GEDI'} shot is left. {cause}.")
        columns = self._merged()
        self._note_releases(columns.pop(ALGORITHM_10))
        if self.product == "L4A":
            self._check_models(columns)
        numbers = columns.pop("shot_number")
        track = (numbers // np.uint64(10**11)).astype(np.int32)
        identity = {"shot_number": numbers, "orbit": track // 100, "beam": track % 100, "track": track}
        table = pd.DataFrame({**identity, **columns}, copy=False)
        if removed := [f"{count:,} ({reason})" for reason, count in record.dropped.items() if count]:
            record.notes.append(f"{record.source}: {len(table):,} shots kept; dropped {', '.join(removed)}.")
        if self.skipped:
            record.notes.append(f"{record.source}: {self.skipped:,} granule(s) hold no {self.product} shots.")
        table.attrs = {
            "source": record.source,
            "notes": record.notes,
            "dropped": dict(+record.dropped),
            "product": self.product,
            "models": self.models,
        }
        return with_shapes(table, point_array(columns[LONGITUDE], columns[LATITUDE], DEGREES), DEGREES)

    def _merged(self) -> dict[str, Any]:
        """The columns that every beam has, in shot order. Of a repeated shot, the last release stays."""
        for part in self.parts:
            part.setdefault(ALGORITHM_10, np.zeros(len(part["shot_number"]), bool))
        numbers = np.concatenate([part["shot_number"] for part in self.parts])
        order = np.argsort(numbers, kind="stable")
        order = order[np.append(np.diff(numbers[order]) != 0, True)]
        self.record.dropped["repeated in another granule"] += len(numbers) - len(order)
        shared = [name for name in self.parts[0] if all(name in part for part in self.parts)]
        if partial := sorted({name for part in self.parts for name in part}.difference(shared)):
            self.record.notes.append(
                f"{self.record.source}: left out {listed(partial)}, which some beams lack."
            )
        columns: dict[str, Any] = {}
        for name in shared:
            pieces = [part.pop(name) for part in self.parts]
            columns[name] = (_categories(pieces) if pieces[0].dtype.kind in "SO" else np.concatenate(pieces))[
                order
            ]
        return columns

    def _note_releases(self, faulty: np.ndarray) -> None:
        source = self.record.source
        if faulty.any():
            self.record.caution(
                f"{source}: {np.count_nonzero(faulty):,} shots have selected_algorithm 10 in release _01_V002, "
                "whose biomass is faulty. Use a later release, or drop_algorithm_10=True."
            )
        versions = {
            found[1] or "001" for name in self.names if (found := re.search(r"_\d\d(?:_V(\d+)|\.h5)", name))
        }
        if len(versions) > 1:
            self.record.caution(
                f"{source}: versions {listed(sorted(versions))} are mixed, and a shot may have another number "
                "in each. Use one version."
            )

    def _check_models(self, columns: dict[str, Any]) -> None:
        """Withhold models that are incomplete or do not give the stored biomass: their error would be wrong."""
        source, count = self.record.source, len(columns["agbd"])
        if "model" not in columns:
            self.record.caution(
                f"{source}: the model error is unknown, since a subset lacks xvar, predict_stratum or "
                "ANCILLARY/model_data. Order it again with all three."
            )
        elif self.mismatches:
            if self.mismatches > count / 100:
                del columns["model"]
            self.record.caution(
                f"{source}: the granules' models do not give the stored biomass of {self.mismatches:,} shot(s)"
                + ("." if "model" in columns else ", so they are not used and the model error is unknown.")
            )
        if "model" not in columns:
            self.models = []


def _categories(pieces: list[np.ndarray]) -> pd.Categorical:
    names = np.unique(np.concatenate([np.unique(piece) for piece in pieces]))
    codes = np.concatenate([np.searchsorted(names, piece).astype(np.int32) for piece in pieces])
    return pd.Categorical.from_codes(codes, [name.decode("utf-8", "replace") for name in names])
