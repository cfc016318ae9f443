"""Studies of which only the table and the images' names exist."""

from pathlib import Path

from skpd_cli.cohort.pairing import Listing
from skpd_cli.cohort.study import Roles, assemble
from skpd_cli.cohort.tables.table import Table
from skpd_cli.cohort.tables.values import Rules, Values


def study_of(files, rows, recode=(), **roles):
    """The images count as stored, so none is opened."""
    cells = [[str(cell) for cell in row.values()] for row in rows]
    table = Table(Path("t.csv"), list(rows[0]), cells, list(range(2, len(rows) + 2)), ",")
    paths = sorted(Path("img", name).absolute() for name in files)
    listing = Listing(paths, stored=set(map(str, paths)))
    return assemble(Values(table, Rules(recode=recode)), listing, Roles(**{"column": "score"} | roles))[0]
