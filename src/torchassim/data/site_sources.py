"""Where sites were read from, so that observations at those sites can take their covariates from there too."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch

from torchassim.data.files import Files
from torchassim.data.inputs import Inputs, Wanted
from torchassim.data.observations import Observations
from torchassim.data.tables.cells import Table
from torchassim.data.tables.sites import inputs_of_table_sites
from torchassim.model.geometry.sites import Sites


class SiteSource(NamedTuple):
    """A table, or NetCDF data, and the `options` that it was read with."""

    source: Any
    options: Mapping[str, Any]

    def holds(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that it has."""
        if isinstance(self.source, Table):
            return [name for name in names if self.source.has(name)]
        from torchassim.data.netcdf.places import held_by_netcdf

        return held_by_netcdf(self.source.parts[0] if isinstance(self.source, Files) else self.source, names)

    def read(self, sites: Sites, names: Sequence[str], data: Observations, missing: Sequence[Any] | None) -> Inputs:
        """The inputs `names` of the `sites` that came from it, at the times and in the columns of `data`."""
        wanted, option = Wanted(tuple(names)), self.options.get
        if isinstance(self.source, Table):
            inputs = inputs_of_table_sites(self.source, wanted, option("site_column"), option("decimal"), missing)
        else:
            from torchassim.data.netcdf.many import inputs_of_files_sites
            from torchassim.data.netcdf.places import inputs_of_netcdf_sites

            assert sites.layout is not None
            marks = option("missing", missing and [mark for mark in missing if not isinstance(mark, str)])
            read: Any = inputs_of_files_sites if isinstance(self.source, Files) else inputs_of_netcdf_sites
            inputs = read(self.source, sites.layout, wanted, data.times, option("time"), marks)
        if sites.names is None or data.names is None:
            return inputs
        position = {name: column for column, name in enumerate(sites.names)}
        order = torch.tensor([position[name] for name in data.names])
        return {key: table if table.shape[1] == 1 else table[:, order] for key, table in inputs.items()}


# Beside the sites and not on them, since they become part of a model, which is copied and pickled.
SOURCES: WeakKeyDictionary[Sites, SiteSource] = WeakKeyDictionary()
