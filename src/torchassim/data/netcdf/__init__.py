"""Reading CF datasets, from NetCDF files and from xarray."""

from pathlib import Path

CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def signature(path: str | Path) -> bytes:
    """The first four bytes."""
    with Path(path).open("rb") as file:
        return file.read(4)


def is_netcdf(path: str | Path) -> bool:
    """Whether the file begins as NetCDF does, in any of its versions."""
    return signature(path) in (*CLASSIC_NETCDF, b"\x89HDF")
