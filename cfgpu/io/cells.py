"""From a text file or a workbook to rows of cells, and from a cell to a number.

No formula or macro is run.
"""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from cfgpu.core.checks import InputError, one_of
from cfgpu.io.contents import ReadLog, reporting_damage, short_list
from cfgpu.io.paths import WORKBOOKS

_MAX_BYTES = 200 * 10**6
# With ASCII among them, charset_normalizer takes UTF-8 at once if the text looks right.
_ENCODINGS = ("ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252")
_BYTE_ORDER_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_ENCODING_ADVICE = "set encoding=, such as utf-8, cp1250, cp1251, cp1252, shift_jis or gbk"

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MOSTLY_NUMBERS = 0.75
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 10**5
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "－": "-", "．": ".", "∞": "inf"} | dict.fromkeys("\xa0\u202f'’")
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[-+]?\d{1,3}([., ])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_DIGITS = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?(?:([-+]?{_DIGITS})(?:\+|(?=-)))?(-?{_DIGITS})[ij]\)?")
# As MATLAB displays it: 3 - 4i.
_SPACED_COMPLEX = re.compile(rf"(?<=\d) ([-+]) *({_DIGITS}[ij])\b")
# A reading that is more than a plain number: <-110, >120 dB, -93 dBm, -97*.
_QUALIFIED = re.compile(rf"[<>≤≥~≈]?=? ?[-+]?{_DIGITS} ?(dBm?)?\*?", re.IGNORECASE)

_NOT_COMPUTED = "=?"


class Row(NamedTuple):
    line: int
    cells: list[str]


Headings = Callable[[Row], int]


def read_rows(
    path: Path,
    sheet: str | None,
    encoding: str | None,
    log: ReadLog,
    *,
    try_utf8: bool = False,
    headings: Headings = lambda _: 0,
) -> list[Row]:
    """Return the rows of a workbook's sheet or of a text file, without the blank ones.

    Args:
        headings: counts the expected headings in a row. The sheet or delimiter with most is taken.
    """
    if path.suffix.lower() in WORKBOOKS:
        return _read_sheet(path, sheet, log, headings)
    if sheet:
        raise InputError("variable= does not apply to a text file; leave it out")
    return _split_rows(read_text(path, encoding, log, try_utf8=try_utf8), headings)


def read_bytes(path: Path) -> bytes:
    """Return the bytes of a text file, which may be gzipped."""
    if path.suffix.lower() != ".gz":
        require_text_size(path.stat().st_size)
        return path.read_bytes()
    with reporting_damage("pack it again"), gzip.open(path) as file:
        data = file.read(_MAX_BYTES + 1)
    require_text_size(len(data))
    return data


def require_text_size(size: int) -> None:
    if size > _MAX_BYTES:
        raise InputError(
            f"it has more than {_MAX_BYTES / 1e6:.0f} MB of text, which is the limit; give a part "
            "of it, or save gains as .npy, .npz or .mat"
        )


def read_text(path: Path, encoding: str | None, log: ReadLog, *, try_utf8: bool = False) -> str:
    """Return the file's text, with plain line ends.

    Args:
        try_utf8: whether `encoding` was given for another file, so that this one may be in UTF-8.
    """
    text = decode(read_bytes(path), encoding, log, try_utf8=try_utf8).rstrip("\0")
    if "\0" in text:
        raise InputError("it is not text; save it as CSV in UTF-8, or as .npy, .npz or .mat")
    return re.sub("\r+\n?", "\n", text).translate(dict.fromkeys(map(ord, "\ufeff\u200b\x1a")))


def decode(
    data: bytes,
    encoding: str | None,
    log: ReadLog,
    *,
    try_utf8: bool = False,
    candidates: Sequence[str] = _ENCODINGS,
) -> str:
    """Decode with `encoding` if it is given, or else with the likeliest of the `candidates`."""
    if encoding is not None and not data.startswith(_BYTE_ORDER_MARKS):
        for name in ("utf-8", encoding) if try_utf8 else (encoding,):
            with suppress(UnicodeError):
                return data.decode(name)
        raise InputError(f"it is not text in {encoding}; {_ENCODING_ADVICE}")

    from charset_normalizer import from_bytes  # slow to import

    matches = from_bytes(data, cp_isolation=list(candidates), threshold=1.0)
    # They are sorted by how the text looks, but bytes are hardly ever valid UTF-8 by chance.
    match = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if match is None:
        raise InputError(f"it is not text in an encoding that can be detected; {_ENCODING_ADVICE}")
    if match.encoding not in ("ascii", "utf_8") and not match.bom:
        log.encoding_notes.append(
            f"text is read as {match.encoding}; if names look garbled, {_ENCODING_ADVICE}"
        )
    return str(match)


def _numeric_score(rows: list[Row]) -> tuple[float, ...]:
    """Rate a split by its share of numbers or, in much text, by how many stand in columns."""
    rows = [row for row in rows if row.cells[0][:2] not in ("#", "# ", "%", "% ")]
    numbers_by_width: dict[int, list[int]] = defaultdict(list)
    for _, cells in rows:
        if len(cells) > 1:
            numbers_by_width[len(cells)].append(sum(is_number(c) and c[-1] != "," for c in cells))
    groups = [(sum(counts), len(counts)) for counts in numbers_by_width.values()]
    filled = sum(bool(cell) for row in rows for cell in row.cells)
    share = sum(numbers for numbers, _ in groups) / max(1, filled)
    in_columns = max((group for group in groups if group[0] and group[1] > 1), default=(0, 0))
    return (share if share >= _MOSTLY_NUMBERS else 0, *in_columns, 0 if in_columns[0] else share)


# pandas and csv.Sniffer choose the wrong delimiter under a title or with decimal commas, and pandas
# fills a line that was cut short with empty cells, which would pass for missing links.
def _split_rows(text: str, headings: Headings) -> list[Row]:
    """Split text into rows, by the delimiter that suits its first rows best. Skip blank rows."""

    def score(delimiter: str) -> tuple[float, ...]:
        rows = _try_split(sample, delimiter)
        return _most_headings(rows, headings), *_numeric_score(rows)

    if _SPACED_COMPLEX.search(text, 0, _SAMPLE_CHARACTERS):
        text = _SPACED_COMPLEX.sub(r"\1\2", text)
    sample = "\n".join([line for line in text.split("\n") if line.strip()][:_SAMPLE_LINES])
    try:
        return _split(text, max(_DELIMITERS, key=score))
    except csv.Error as error:
        raise InputError(f"it is not a table ({error}); check its quotation marks") from None


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    if delimiter == " ":
        rows = [Row(row.line, [cell for cell in row.cells if cell]) for row in rows]
    return [row for row in rows if any(row.cells)]


def _try_split(sample: str, delimiter: str) -> list[Row]:
    try:
        return _split(sample, delimiter)
    except csv.Error:
        return []


def _most_headings(rows: list[Row], headings: Headings) -> int:
    return max(map(headings, rows[:_SAMPLE_LINES]), default=0)


def _read_sheet(path: Path, name: str | None, log: ReadLog, headings: Headings) -> list[Row]:
    """Read the sheet of this name, or else the only visible one that holds the wanted table."""
    sheets, hidden = _load_sheets(path)
    if name is None:
        shown = {t: _most_headings(rows, headings) for t, rows in sheets.items() if t not in hidden}
        tables = [title for title, count in shown.items() if 0 < count == max(shown.values())]
        if len(tables) > 1:
            raise InputError(
                f"its sheets {short_list(tables)} all have the headings; save the one that you "
                "mean as a file of its own, or for positions beside the gains, give its name"
            )
        tables = tables or [title for title in shown if _has_table(sheets[title])]
        tables = tables or [title for title in shown if sheets[title]] or [*shown][:1]
        if len(tables) != 1:
            raise InputError(
                f"cannot tell which sheet to read; set variable= (it has {short_list(tables)})"
            )
        name = tables[0]
    rows = sheets[one_of("sheet", name, sheets)]
    if len(sheets) > 1:
        log.notes.append(f"sheet {name}")
    for line, cells in rows:
        if _NOT_COMPUTED in cells:
            raise InputError(
                f"line {line}, column {cells.index(_NOT_COMPUTED) + 1} is a formula that was never "
                "computed; open the workbook in a spreadsheet and save it"
            )
    return rows


def _has_table(rows: list[Row]) -> bool:
    counts = (sum(is_number(c) or c == _NOT_COMPUTED for c in row.cells) for row in rows)
    return sum(count > 1 for count in counts) > 1


@reporting_damage("save it again as .xlsx without a password, or as CSV")
def _load_sheets(path: Path) -> tuple[dict[str, list[Row]], set[str]]:
    """Return each sheet's rows by its title, and the titles of the hidden sheets."""
    import openpyxl  # slow to import

    with zipfile.ZipFile(path) as archive:
        require_text_size(
            sum(m.file_size for m in archive.infolist() if m.filename.endswith(".xml"))
        )
    # A cell comes either with its stored value or with its formula, so it takes both to tell an
    # empty cell from one that a program wrote and no spreadsheet has computed. pandas reads only
    # the values, so such a cell would pass for a missing link.
    with (
        warnings.catch_warnings(action="ignore"),  # about unsupported styles and extensions
        path.open("rb") as first,
        path.open("rb") as second,
        closing(openpyxl.load_workbook(first, read_only=True, data_only=True)) as values,
        closing(openpyxl.load_workbook(second, read_only=True)) as formulas,
    ):
        sheets = {sheet.title: _sheet_rows(sheet, formulas[sheet.title]) for sheet in values}
        return sheets, {sheet.title for sheet in values if sheet.sheet_state != "visible"}


def _sheet_rows(values: Any, formulas: Any) -> list[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state them wrongly, which would cut the sheet
    rows = []
    for line, (stored, written) in enumerate(zip(values.rows, formulas.values, strict=True), 1):
        cells = [_cell_text(cell, formula) for cell, formula in zip(stored, written, strict=True)]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _cell_text(cell: Any, formula: Any) -> str:
    # A formula that gave an empty text has a type other than that of numbers.
    is_uncomputed = cell.value is None and formula is not None and cell.data_type == "n"
    return _NOT_COMPUTED if is_uncomputed else as_cell(cell.value)


def to_number(cell: str) -> float | None:
    """Parse a real number with a decimal point or comma. Anything else gives None."""
    if "_" in cell:  # Python would read the name 1_2 as twelve
        return None
    try:
        return float(cell)
    except ValueError:
        cell = cell.translate(_TYPOGRAPHY)
    if (grouped := _GROUPED.fullmatch(cell)) and (grouped[2] or grouped[3]):
        cell = cell.replace(grouped[1], "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def to_complex(cell: str) -> complex | None:
    """Parse x + iy as MATLAB, Python or NumPy writes it. Anything else gives None."""
    if not cell.endswith(("i", "j", ")")):
        return None
    parts = _COMPLEX.fullmatch(cell.translate(_TYPOGRAPHY).replace(" ", ""))
    return parts and complex(*(float(part.replace(",", ".")) for part in parts.groups("0")))


def is_number(cell: str) -> bool:
    """Whether the cell is a real or complex number."""
    return to_number(cell) is not None or to_complex(cell) is not None


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number, nor a number with a bound or a unit."""
    return not is_number(cell) and not _QUALIFIED.fullmatch(cell.translate(_TYPOGRAPHY))


def as_cell(value: object) -> str:
    """Format an entry of a workbook or an array as a text file would hold it."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, complex):
        return f"{value.real}{value.imag:+}j"
    return "" if value is None else " ".join(str(value).split("\n")).strip()


def check_decimal_mark(rows: list[Row], columns: Sequence[int]) -> None:
    """Raise at a number like 1,234 in these columns, if other numbers use the other mark."""
    for mark, other in (",.", ".,"):
        marked = (cell for row in rows for cell in row.cells if other in cell)
        if not any(to_number(cell) and not _THOUSANDS.fullmatch(cell) for cell in marked):
            continue
        for line, cell in ((row.line, row.cells[index]) for row in rows for index in columns):
            if mark in cell and _THOUSANDS.fullmatch(cell):
                raise InputError(
                    f"line {line}: {cell} could be a decimal or thousands, since other numbers "
                    f"use '{other}'; write numbers one way, without thousands marks"
                )
