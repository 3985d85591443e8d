"""Reading CF datasets, from NetCDF files, Zarr stores and xarray."""

from pathlib import Path

CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def signature(path: str | Path) -> bytes:
    """The first four bytes."""
    with Path(path).open("rb") as file:
        return file.read(4)


def is_zarr(path: str | Path) -> bool:
    """Whether it is the folder of a Zarr store, of version 2 or 3."""
    return any(Path(path, name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def is_netcdf(path: str | Path) -> bool:
    """Whether the file begins as NetCDF does, in any of its versions."""
    return signature(path) in (*CLASSIC_NETCDF, b"\x89HDF")
