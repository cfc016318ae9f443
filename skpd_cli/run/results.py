"""The region table, put together from the fit and whatever has been learned about it since."""

from typing import Any

from skpd_cli.run.folder import RunFolder
from skpd_cli.run.tables import write_table

_COLUMNS = ("region", "x", "y", "z", "volume_mm3", "sign", "stability")
_LATER = ("p_fwe", "redetection_rate", "label")


def region_table(run: RunFolder, fit: dict[str, Any]) -> tuple[list[str], list[dict[str, Any]]]:
    """Columns and rows. Results of another fit are left out."""
    columns, rows = list(_COLUMNS), [{name: region[name] for name in _COLUMNS} for region in fit["regions"]]
    for column, path in zip(_LATER, (run.permutation, run.redetection, run.anatomy), strict=True):
        if (result := run.current(path, fit)) is not None:
            columns.append(column)
            for row, region in zip(rows, result["regions"], strict=True):
                row[column] = region[column]
    return columns, rows


def update_region_table(run: RunFolder, fit: dict[str, Any]) -> None:
    write_table(run.regions, *region_table(run, fit))
