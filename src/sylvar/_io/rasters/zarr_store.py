"""Telling a Zarr store from a file or a folder of tiles."""

import os


def is_zarr(address: str) -> bool:
    """Whether an address is a Zarr store."""
    marks = (os.path.join(address, mark) for mark in ("zarr.json", ".zgroup", ".zarray"))
    return address.lower().rstrip("/").endswith(".zarr") or any(map(os.path.exists, marks))
