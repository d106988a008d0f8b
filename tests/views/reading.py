"""Reads a view's HTML back, as a browser would."""

from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.tables, self.text = [], [], [], ""
        self._in_cell = False
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes += attrs
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        if self.tags[-1:] != ["style"]:
            self.text += data
        if self._in_cell:
            self.tables[-1][-1][-1] += data

    def records(self, table=0):
        head, *rows = self.tables[table]
        return [dict(zip(head, row, strict=True)) for row in rows]


def number(cell):
    return float(cell.replace(",", ""))


def filled(sketch, items, weights=None):
    sketch.update_many(items, weights)
    return sketch
