"""Rows of cells, saved in the ways that people and programs save them."""

import csv
import io

import openpyxl
from hypothesis import strategies as st


def workbook(**sheets) -> bytes:
    book, data = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


@st.composite
def saved(draw, rows, delimiters=(",", ";", "\t", "|", "xlsx"), cases=(str, str.upper, str.lower)):
    """With any separator, decimal mark, letter case, quoting, line end and encoding."""

    def pick(*choices):
        return draw(st.sampled_from(choices))

    case = pick(*cases)
    rows = [[case(cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
    if (delimiter := pick(*delimiters)) == "xlsx":
        return workbook(table=rows)
    mark, text, line_end = pick(".", ","), io.StringIO(), pick("\n", "\r\n", "\r")
    cells = [[cell if isinstance(cell, str) else str(cell).replace(".", mark) for cell in row] for row in rows]
    if delimiter == " ":
        text.writelines("   ".join(row) + line_end for row in cells)
    else:
        quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
        csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting).writerows(cells)
    return text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"))


def as_csv(rows):
    return "\n".join(",".join(map(str, row)) for row in rows)
