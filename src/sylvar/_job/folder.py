"""The output folder: results appear all together, and nothing but earlier results is ever replaced."""

import errno
import json
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import locket

from sylvar._errors import OutputError, warn
from sylvar._io.output.atomic import SIDE_SUFFIXES, refuse_overwriting, write_json

RECORD = "run.json"
RECORD_VERSION = 1
_RASTERS = ("segments", "prediction", "map")
# GDAL lays these over a GeoTIFF, whoever wrote them, so they come and go with it. The first may hold its CRS.
_SIDE_FILES = {f"{raster}.tif{side}": f"{raster}.tif" for raster in _RASTERS for side in SIDE_SUFFIXES}
# Only these are ever removed, whatever a run.json lists.
RESULT_NAMES = (
    *("estimates.csv", "comparison.csv", "design.json", "model.json", "shot_model.json", "sample.gpkg"),
    *_SIDE_FILES,
    *(f"{raster}.{suffix}" for raster in _RASTERS for suffix in ("tif", "zarr")),
    "report.html",
    RECORD,
)


class OutputFolder:
    """A folder that this process has locked. Results are written to `staging` and then published."""

    def __init__(self, path: Path, inputs: Collection[str]) -> None:
        # A Zarr store is listed by its files, and replaced as a folder.
        stores = {str(part) for file in inputs for part in Path(file).parents if part.suffix == ".zarr"}
        self.path, self._inputs = path, [*inputs, *stores]
        self._work = path / ".sylvar"
        self._journal, self._earlier = self._work / "publishing.json", self._work / "earlier"
        # A name of its own, since a killed run's workers may still be writing to theirs.
        self.staging = self._work / f"staging-{secrets.token_hex(4)}"

    def reserve(self, names: Collection[str]) -> None:
        """Refuse names that belong to an input, or to a file that no earlier run wrote."""
        earlier = self._earlier_results()
        # An earlier result is removed even where none takes its name, so it may be no input either.
        if used := [name for name in earlier if self._is_input(name)]:
            raise OutputError(
                f"{self.path / used[0]} is an input, and a run there replaces all earlier results. "
                "Choose another folder with --out."
            )
        refuse_overwriting(self._inputs, [self.path / name for name in names])
        if taken := [name for name in names if os.path.lexists(self.path / name) and name not in earlier]:
            raise OutputError(
                f"{self.path} holds {', '.join(taken)}, which no earlier run there wrote and this one would "
                "overwrite. Move what is in the way, or choose another folder with --out."
            )

    def displaced(self, names: Collection[str]) -> list[str]:
        """The earlier results that writing these names would remove without replacing them."""
        return [name for name in self._earlier_results() if name not in (*names, *_SIDE_FILES)]

    def checkpoints(self, fingerprint: str) -> Path:
        """Where this fingerprint's block summaries go. Those of any other are removed."""
        folder = self._work / f"blocks-{fingerprint[:32]}"
        self._remove("blocks-*", but=folder)
        return folder

    def publish(self) -> None:
        """Replace the earlier results by the staged ones, or leave them as they were."""
        names = [name for name in RESULT_NAMES if (self.staging / name).exists()]
        self.reserve(names)
        old = self._earlier_results()
        try:
            self._earlier.mkdir()
            write_json({"old": old, "new": names}, self._journal)
            # run.json leaves first and arrives last, so a folder that has one is whole.
            for name in reversed(old):
                os.replace(self.path / name, self._earlier / name)
            for name in names:
                os.replace(self.staging / name, self.path / name)
            self._journal.unlink()
        except BaseException:
            self._roll_back()
            raise
        self._remove("blocks-*")

    def _roll_back(self) -> None:
        """Undo a publication that an error or a kill cut short."""
        if not self._journal.exists():
            return
        journal = json.loads(self._journal.read_text())
        for name in RESULT_NAMES:
            set_aside, place = self._earlier / name, self.path / name
            is_new = name in journal["new"] and (name not in journal["old"] or os.path.lexists(set_aside))
            if is_new and place.exists():
                os.replace(place, self._earlier / f"unpublished-{name}")
            if os.path.lexists(set_aside):
                os.replace(set_aside, place)
        self._journal.unlink()

    def _earlier_results(self) -> list[str]:
        try:
            record = json.loads((self.path / RECORD).read_text(encoding="utf-8"))
            listed = record["outputs"] if record["program"] == "sylvar" else []
            if listed and record["format_version"] > RECORD_VERSION:
                raise OutputError(
                    f"{self.path} holds the results of a newer sylvar. Upgrade, or choose another folder."
                )
            ours = (name for name in RESULT_NAMES if _SIDE_FILES.get(name, name) in listed)
            return [name for name in ours if os.path.lexists(self.path / name)]
        except (OSError, ValueError, LookupError, TypeError):
            return []

    def _is_input(self, name: str) -> bool:
        try:
            refuse_overwriting(self._inputs, [self.path / name])
        except OutputError:
            return True
        return False

    def _remove(self, pattern: str, but: Path | None = None) -> None:
        for folder in self._work.glob(pattern):
            if folder != but:
                shutil.rmtree(folder, ignore_errors=True)

    def _tidy(self) -> None:
        self._roll_back()
        for pattern in ("staging-*", "earlier", ".partial-*"):
            self._remove(pattern)


@contextmanager
def output_folder(path: Path, inputs: Collection[str]) -> Iterator[OutputFolder]:
    """Lock a folder for one run. Afterwards only an unfinished run's block summaries are left behind."""
    folder = OutputFolder(path, inputs)
    created = not path.exists()
    try:
        folder._work.mkdir(parents=True, exist_ok=True)
        with _locked(folder._work / "lock", path):
            folder._tidy()
            folder.staging.mkdir()
            try:
                yield folder
            finally:
                folder._tidy()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT) and not str(error.filename).startswith(str(path)):
            raise
        raise OutputError(
            f"Cannot write to {path}: {error.strerror}. Check the path, its permissions and the free space, "
            "close programs that have results open, or choose another folder with --out."
        ) from error
    finally:
        for empty in (folder._work, path) if created else (folder._work,):
            with suppress(OSError):
                empty.rmdir()


@contextmanager
def _locked(path: Path, folder: Path) -> Iterator[None]:
    """Hold a lock that the operating system releases however the process ends."""
    busy = OutputError(
        f"Another run is writing to {folder}. Wait for it, or choose another folder with --out."
    )
    lock = locket.lock_file(str(path), timeout=0)
    with path.open("a") as witness:
        try:
            lock.acquire()
        except locket.LockError:
            raise busy from None
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            warn(f"The file system of {folder} has no locks. Do not start a second run there meanwhile.")
            lock = None
        try:
            # A run that has just ended removes the file, and a lock on a removed file keeps no one out.
            if not (path.exists() and os.path.samestat(os.fstat(witness.fileno()), path.stat())):
                raise busy
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
        finally:
            if lock:
                lock.release()
