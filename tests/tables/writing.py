"""Writes tables as other programs do."""

import csv
import io
import json
import zipfile
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return data.getvalue()


def workbook(**sheets):
    book, data = openpyxl.Workbook(write_only=True), io.BytesIO()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(data)
    return data.getvalue()


def write(name, content, **options):
    """Text or bytes as they are; or rows, columns or a Table in the format that the name tells."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str | bytes):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    elif path.suffix in (".parquet", ".orc"):
        table = pa.Table.from_pylist(content) if isinstance(content, list) else pa.table(content)
        if path.suffix == ".orc":
            pyarrow.orc.write_table(table, name)
        else:
            pq.write_table(table, name, **{"row_group_size": 3000} | options)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(row, default=str) + "\n" for row in content))
    elif path.suffix == ".xlsx":
        path.write_bytes(workbook(Sheet=[list(content[0]), *(list(x.values()) for x in content)]))
    else:
        with open(name, "w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(content[0])[::-1], **options)
            writer.writeheader()
            writer.writerows(content)
    return name


def column(name, cells, **options):
    """A table whose column v has the cells, and whose ids count from 1."""
    return write(name, [{"id": i, "v": cell} for i, cell in enumerate(cells, 1)], **options)
