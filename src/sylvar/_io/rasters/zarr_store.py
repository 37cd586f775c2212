"""Telling a Zarr store from a file or a folder of tiles."""

import os


def holds_store(folder: str | os.PathLike[str]) -> bool:
    """Whether a local folder has a Zarr store's description."""
    return any(os.path.exists(os.path.join(folder, mark)) for mark in ("zarr.json", ".zgroup", ".zarray"))


def is_zarr(address: str) -> bool:
    """Whether an address is a Zarr store."""
    return address.lower().rstrip("/").endswith(".zarr") or holds_store(address)
