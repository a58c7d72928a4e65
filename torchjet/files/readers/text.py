"""From the bytes of a text table to its header and its columns of cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .numbers import clean, decimal_mark, is_missing, is_number, parse

_DELIMITERS = ("\t", ";", "|", ",", " ")
# A hash opens a comment unless it opens a spreadsheet's error value.
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"\s*({_HASH}|%|//|```)")
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
# (1.5) and 1.5- are not read, but they make a column numeric, so that it is refused and not passed over.
_LEDGER_NEGATIVE = re.compile(r"\(\d*\.\d+\)|\d*[.,]\d+-")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SAMPLED_ROWS, _SAMPLED_CELLS = 200, 20000
_MOST_TITLE_ROWS = 50


@dataclass(frozen=True)
class TextTable:
    names: list[str] | None
    rows: list[list[str]]
    lines: list[int]  # where each row stands in the file
    numeric: list[bool]  # by column
    skipped: int  # rows with text that are neither header nor data

    def values(self, columns: list[int], decimal: str | None) -> np.ndarray:
        """(rows, columns); missing values are NaN."""
        cells = [[row[c] for row in self.rows] for c in columns]
        stride = max(1, len(self.rows) * len(columns) // _SAMPLED_CELLS)
        sample = (pair for column in cells for pair in zip(self.lines[::stride], column[::stride], strict=True))
        mark = decimal or decimal_mark(sample)
        return np.stack([self._parsed(column, c, mark) for c, column in zip(columns, cells, strict=True)], 1)

    def _parsed(self, cells: list[str], column: int, mark: str) -> np.ndarray:
        text = "\n".join(cells)
        if not re.search("[_,]" if mark == "." else "[_.]", text):
            try:
                return np.array(text.replace(",", ".").split("\n"), dtype=float).reshape(len(cells))
            except ValueError:
                pass
        values = [parse(cell, mark) for cell in cells]
        if None in values:
            row = values.index(None)
            name = self.names[column] if self.names else column
            why = f"a number with the decimal mark {mark!r}" if is_number(cells[row]) else "a number"
            raise ValueError(f"line {self.lines[row]}: {cells[row][:40]!r} in column {name} is not {why}")
        return np.array(values, dtype=float)


def decode(data: bytes) -> str:
    """Text with plain line ends. Digits are the same in every legacy code page, so a wrong guess only garbles names."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode(encoding or "cp1252", errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if re.search(r"[\x00-\x08]", text[:4096]):
        raise ValueError("it is binary, and not of a kind that torchjet knows by its name or its first bytes")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_table(data: bytes, most_columns: int) -> TextTable:
    lines = decode(data).split("\n")
    comments = [line for line in lines[:_MOST_TITLE_ROWS] if _COMMENT.match(line)]
    lines = ["" if _COMMENT.match(line) else line for line in lines]
    delimiter = _delimiter([line for line in lines if line.strip()], most_columns)
    numbered = [(line, row) for line, row in _split(lines, delimiter) if "".join(row).strip()]
    sample = [row for _, row in numbered[:: max(1, len(numbered) // _SAMPLED_ROWS)] if any(map(is_number, row))]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row) == width]
    numeric = [_mostly_numbers([row[c] for row in sample]) for c in range(width)]
    start, names = _find_header([row for _, row in numbered[:_MOST_TITLE_ROWS]], numeric)
    body = [(line, row) for line, row in numbered[start:] if row != names]
    while len(body) > 1 and any(_SUMMARY.fullmatch(clean(cell)) for cell in body[-1][1]):
        body.pop()
    skipped = len(numbered) - len(body) - (names is not None)
    if names is None and comments:
        # NumPy's savetxt writes its header as a comment.
        _, last = next(_split([comments[-1].strip().lstrip("#%/ ")], delimiter), (0, []))
        names = last if len(last) == width and not any(map(is_number, last)) else None
    if names and len(names) == width - 1 and _has_row_names(body, lines):
        names = ["", *names]
    names = _fitted(names, width, body[0][0]) if names else None
    for line, row in body:
        if len(row) != width:
            if any(cell.strip() for cell in row[width:]) or any(numeric[len(row) :]):
                raise ValueError(f"line {line}: expected {width} fields, got {len(row)}: {lines[line - 1][:60]!r}")
            row[:] = (row + [""] * width)[:width]
    return TextTable(names, [row for _, row in body], [line for line, _ in body], numeric, skipped)


def _split(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    lines = [re.sub(rf"\s+{_HASH}[^\"]*$", "", line) if "#" in line else line for line in lines]
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            if (
                reader.line_num > line
                and sum(any(map(is_number, x.split(delimiter))) for x in lines[line : reader.line_num]) > 1
            ):
                raise ValueError(f"line {line}: a quote opens here and swallows the rows that follow")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quote left open?") from None


def _delimiter(lines: list[str], most_columns: int) -> str:
    """The one under which the largest share of the text is numbers, in rows of two or more."""
    if not lines:
        raise ValueError("it holds no rows")
    sample = lines[:: max(1, len(lines) // _SAMPLED_ROWS)]
    if min(max(line.count(delimiter) for delimiter in _DELIMITERS[:-1]) for line in sample) >= most_columns:
        raise ValueError(f"it has more than the limit of {most_columns:,} columns")
    sample = sample[:: max(1, sum(map(len, sample)) // (10 * _SAMPLED_CELLS))]

    def share(delimiter: str) -> int:
        rows = (row for line in sample for _, row in _split([line[:100_000]], delimiter))
        numbers = ([cell for cell in row if is_number(cell)] for row in rows)
        return sum(sum(map(str.isdigit, "".join(row))) for row in numbers if len(row) >= 2)

    shares = {delimiter: share(delimiter) for delimiter in _DELIMITERS}
    # Spaces split everything, so a stray word must not win the file for them.
    best = next(delimiter for delimiter in _DELIMITERS if shares[delimiter] >= 0.7 * max(shares.values()))
    if not shares[best]:
        raise ValueError(f"found no rows of two or more numbers; the last row is {lines[-1][:60]!r}")
    return best


def _mostly_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(is_number(cell) or bool(_LEDGER_NEGATIVE.fullmatch(cell.strip())) for cell in present) > len(present)


def _find_header(rows: list[list[str]], numeric: list[bool]) -> tuple[int, list[str] | None]:
    """The first data row, and the header among the rows above it."""
    columns = [c for c, is_numeric in enumerate(numeric) if is_numeric]

    def numbers(row: list[str]) -> int:
        return sum(is_number(row[c]) for c in columns if c < len(row))

    def words(row: list[str]) -> int:
        return sum(not is_missing(cell) and not is_number(cell) for cell in row)

    full = next((i for i, row in enumerate(rows) if len(row) >= len(columns) and numbers(row) >= 2), 0)
    labels = [clean(cell) for cell in rows[full] if cell.strip()]
    if labels == [str(c) for c in range(len(labels))] and any("." in cell for row in rows[full + 1 :] for cell in row):
        # pandas names unnamed columns 0, 1, ...
        return full + 1, rows[full]
    candidates = [i for i in range(full) if words(rows[i]) >= 2 and not any(map(is_number, rows[i]))]
    if not candidates:
        damaged = (i for i in range(full) if len(rows[i]) == len(numeric) and numbers(rows[i]))
        return next(damaged, full), None
    # Of a header and its row of units, the header comes first; a title above it has another width.
    header = min(
        candidates,
        key=lambda i: (abs(len(rows[i]) - len(numeric)), -words(rows[i]), "x" not in map(str.lower, rows[i]), i),
    )
    return next(i for i in range(header + 1, full + 1) if numbers(rows[i]) or i == full), rows[header]


def _has_row_names(body: list[tuple[int, list[str]]], lines: list[str]) -> bool:
    """R's write.table leaves the column of row names out of its header. They are distinct: text, quoted, or 1, 2, 3."""
    firsts = [row[0].strip() for _, row in body]
    are_quoted = all(re.match(r'\s*"[^"]*"[^"]*(?:$|"[^\d.-])', lines[line - 1]) for line, _ in body)
    are_counted = firsts == [str(i + 1) for i in range(len(firsts))]
    return len(set(firsts)) == len(firsts) and (are_quoted or are_counted or not any(map(is_number, firsts)))


def _fitted(names: list[str], width: int, line: int) -> list[str]:
    names = [clean(name) for name in names]
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) != width:
        hint = "; are decimal commas unquoted?" if width > len(names) + 1 else ""
        raise ValueError(f"line {line}: the header names {len(names)} columns, but rows have {width} fields{hint}")
    return names
