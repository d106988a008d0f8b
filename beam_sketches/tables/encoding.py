"""Finds the encoding of a text file from its first bytes."""

import codecs
import io
import re
import warnings

from beam_sketches.core.errors import FileError, brief

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "cp932", "cp949", "cp950", "gb18030"]
_WESTERN = "cp1252"
_WESTERN_ODDS = 1.5  # a few names fit several code pages, and this one is by far the most used
_SAMPLE_WORDS = 2000


def encoding_of(path: str, head: bytes, declared: str | None) -> str:
    """The codec's name. A byte-order mark overrides ``declared``; a guess comes with a warning."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if declared is not None:
        return _checked(declared)
    if wide := _unmarked_wide(head[:4096]):
        return wide
    if _is_mostly_utf8(head):
        return "utf-8"
    words = list(dict.fromkeys(re.findall(rb"[^\x00-\x1f,;\"]+", head)))
    words = [word for word in words if not word.isascii()][:_SAMPLE_WORDS]
    page = _code_page(b" ".join(words))
    if page is None:
        raise FileError(f"{path} is not UTF-8 text; name its encoding, as in --encoding cp1252")
    warnings.warn(
        f"{path} is not UTF-8, and is read as {page}, which gives "
        f"{brief(words[0].decode(page, 'replace'))}; if that is wrong, pass --encoding",
        stacklevel=1,
    )
    return page


def _checked(declared: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), declared)  # refuses codecs that are not for text, too
    except LookupError:
        raise FileError(f"unknown --encoding {declared!r}") from None
    name = codecs.lookup(declared).name
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)


def _unmarked_wide(head: bytes) -> str | None:
    """Digits, delimiters and line ends are ASCII, so their zero bytes show the width and order."""
    zeros = [head[i::4].count(0) * 4 / max(len(head), 1) for i in range(4)]
    if min(zeros[1:3]) > 0.5 and max(zeros[0], zeros[3]) > 0.9:
        return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) > 0.3 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_mostly_utf8(head: bytes) -> bool:
    """A stray byte among sound UTF-8 is a bad row, and no reason to misread all the others."""
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    unsound = text.count("\ufffd") - head.count("\ufffd".encode())
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * unsound


def _code_page(sample: bytes) -> str | None:
    import chardet

    scores = {
        codecs.lookup(guess["encoding"]).name: guess["confidence"]
        for guess in chardet.detect_all(
            sample, ignore_threshold=True, include_encodings=_CODE_PAGES
        )
        if guess["encoding"]
    }
    if _WESTERN in scores:
        scores[_WESTERN] *= _WESTERN_ODDS
    return max(scores, key=scores.__getitem__, default=None)
