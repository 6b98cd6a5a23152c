"""Registers the data source with FBTN."""

import fbtn_core as fbtn
from fbtn_dask_cluster.blocks import DaskBlocks


@fbtn.hookimpl
def fbtn_data_sources() -> dict[str, type]:
    return {"dask": DaskBlocks}
