"""What kind of file a table is, by its first bytes."""

import re
from pathlib import Path
from typing import NamedTuple

from skpd_cli.system.errors import InputError


class BinaryFormat(NamedTuple):
    name: str
    signature: bytes
    pyreadstat_reader: str = ""  # none for workbooks

    @property
    def program(self) -> str:
        return self.name.split()[0]


XLSX = BinaryFormat("Excel", rb"PK\x03\x04")
_READ = (
    XLSX,
    BinaryFormat("old Excel", rb"\xd0\xcf\x11\xe0|\x09[\x00\x02\x04\x08][\x04\x06\x08\x10]\x00"),
    BinaryFormat("Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\x00\x01]", "read_dta"),
    BinaryFormat("SPSS", rb"\$FL[23]", "read_sav"),
    BinaryFormat("SAS", rb"\x00{12}\xc2\xea\x81\x60", "read_sas7bdat"),
    BinaryFormat("SAS transport", rb"HEADER RECORD\*{7}LIB", "read_xport"),
)
_FROM_R = "Save the table from R with write.csv(x, 'table.csv', row.names = FALSE)"
_FROM_PANDAS = "Save it as CSV, for example with pandas' to_csv('table.csv', index=False)"
_SAVE = "Save the table as CSV or .xlsx"
_UNPACK = "Unpack it first; only gzip is read as it is"
_UNREAD = {
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file with `git lfs pull`"),
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis.opendocument": ("an OpenDocument (.ods) file", _SAVE),
    rb"RD[ABX][23]\n|[BX]\n\x00\x00\x00[\x02\x03]|A\n[23]\n\d{6}\n": ("an R data file (.rds or .RData)", _FROM_R),
    rb"PAR1[\x00-\x1f]": ("a Parquet file", _FROM_PANDAS),
    rb"ARROW1\x00|FEA1[\x00-\x1f]": ("a Feather (Arrow) file", _FROM_PANDAS),
    rb"\x80[\x02-\x05]": ("a Python pickle", _FROM_PANDAS),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", "Save the table from MATLAB with writetable(t, 'table.csv')"),
    rb"\x89HDF\r\n": ("an HDF5 file", _SAVE),
    rb"\x93NUMPY": ("a NumPy array, which has no column names", _SAVE),
    rb"SQLite format 3\x00": ("an SQLite database", _SAVE),
    rb"\x00\x01\x00\x00Standard (Jet|ACE)": ("an Access database", _SAVE),
    rb".{40}ASCII SPSS PORT FILE": ("an SPSS portable (.por) file", "Save it from SPSS as .sav or CSV"),
    rb"%PDF-": ("a PDF document", _SAVE),
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": ("a web page or an XML file", _SAVE),
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:': ("a JSON file", _SAVE),
    rb"BZh[1-9]1AY&SY": ("compressed with bzip2", _UNPACK),
    rb"\xfd7zXZ\x00": ("compressed with xz", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with zstd", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ][0 ]": ("an archive", _UNPACK),
    rb".{344}n[+i]1\x00|.{4}n\+2\x00": ("a NIfTI image, not a table", "Give images with --images"),
}


def identify(content: bytes, path: Path) -> BinaryFormat | None:
    """None for text. A format that is known but not read is refused by its name."""
    for signature, (what, remedy) in _UNREAD.items():
        if re.match(signature, content[:1000], re.DOTALL):
            raise InputError(f"{path} is {what}. {remedy}.")
    return next((kind for kind in _READ if re.match(kind.signature, content)), None)
