"""National Instruments' TDMS files, through npTDMS."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hinfgp_jax._core.optional import import_optional
from hinfgp_jax.io.formats.arrays import variables
from hinfgp_jax.io.formats.column import Column, Table
from hinfgp_jax.io.formats.refusals import parsing, require_size
from hinfgp_jax.io.formats.units import SECONDS, standard_unit

_EPOCH = np.datetime64("2000-01-01")


def read_tdms(path: Path, by_group: bool) -> list[Table]:
    """A table for each group if asked, or if channels' names repeat; otherwise one of them all."""
    nptdms = import_optional("nptdms", "tdms")
    # Given a name, npTDMS would also trust an index file beside it.
    with parsing("a TDMS file"), path.open("rb") as stream, nptdms.TdmsFile.open(stream) as file:
        groups = file.groups()
        samples = sum(len(channel) for group in groups for channel in group.channels())
        require_size(8 * samples, "unpacked, the file")
        is_cut = file.file_status.incomplete_final_segment
        notes = ["the file ends inside its last segment, so samples may be missing at the end"]
        tables = [Table([*_columns(group)], group.name, notes * is_cut) for group in groups]
    tables = [table for table in tables if table.columns]
    if not tables:
        raise ValueError("the file holds no numeric channels")
    columns = [column for table in tables for column in table.columns]
    if by_group or len({column.name for column in columns}) < len(columns):
        return tables
    return [Table(columns, notes=tables[0].notes)]


def _columns(group: Any) -> Iterator[Column]:
    for channel in group.channels():
        properties = channel.properties
        step, start = properties.get("wf_increment"), properties.get("wf_start_time")
        unit = standard_unit(properties.get("wf_xunit_string") or "s")
        dt = step * SECONDS[unit] if step and step > 0 and unit in SECONDS else None
        start = (start - _EPOCH) / np.timedelta64(1, "s") if isinstance(start, np.datetime64) else 0
        for column in variables(channel.name, channel[:]):
            yield replace(
                column,
                unit=column.unit or standard_unit(properties.get("unit_string", "")),
                label=f"{group.name}/{channel.name}",
                dt=dt,
                start=start + properties.get("wf_start_offset", 0) if dt else None,
            )
