"""From a file to UTF-8 text with plain line ends."""

import codecs
import os
import re

from flowsheet.common.errors import DataError
from flowsheet.common.files import PathLike
from flowsheet.records.reading.table import Job, counted

SIZE_LIMIT = 2**30

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain .xlsx or as CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"%PDF": "a PDF document. Export the data as CSV or .xlsx",
    b"PAR1": "a Parquet file. Load it with pandas, and use Record.from_pandas",
}
_FULL_WIDTH = re.compile("[０-９（）［］．－＋％／：]")
_WESTERN = ("cp1252", "cp850", "mac_roman")
_UNIT_SIGNS = re.compile(r"[°º] ?[CFK]|µ[a-zA-Z]|m[²³]")
_ACCENTS = re.compile(r"(?<=[A-Za-z])[äöüßéèêàáâãçíñóôõúåæø]|[ÄÖÜÉÅØ](?=[a-z])")


def read_bytes(path: PathLike) -> bytes:
    """A file's content, unless it is over the size limit."""
    try:
        with open(path, "rb") as file:
            check_size(os.fstat(file.fileno()).st_size)
            blocks, size = [], 0
            while block := file.read(2**24):  # a pipe does not know its size
                blocks.append(block)
                check_size(size := size + len(block))
    except OSError as error:
        raise DataError(f"{error.strerror}.") from error
    return b"".join(blocks)


def check_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise DataError(
            f"It holds more than the limit of {SIZE_LIMIT / 2**30:g} GiB. Export a shorter period or fewer columns."
        )


def to_utf8(content: bytes, job: Job) -> bytes:
    """The text of a file in any encoding, as UTF-8 with lines that end in a line feed."""
    for signature, what in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise DataError(f"It is {what}.")
    encoding = job.encoding or _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise DataError(f"Unknown encoding {encoding!r}. Give a name such as encoding='cp1252'.") from error
    except UnicodeError as error:
        if encoding:
            raise DataError(f"It is not valid {encoding} text ({error}). Give the right encoding=.") from error
        text = _decode_legacy(content, job)
    if not text.isascii():
        text = _FULL_WIDTH.sub(lambda match: chr(ord(match[0]) - 0xFEE0), text)
    # Loggers pad with NUL after a power cut, DOS ends a file with Ctrl-Z, and joined files keep their marks.
    text = text.replace("\0", "").replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise DataError("It is not a text file or an .xlsx workbook. Export the data as CSV.")
    if text[:200].lstrip().startswith(("<?xml", "<html", "<!DOCTYPE", "<table", '{"', "{\n", "[{", "[\n")):
        raise DataError("It is HTML, XML or JSON. Export the data as CSV, or use pandas and Record.from_pandas.")
    return text.encode(errors="replace").replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = content[:4096:2], content[1:4096:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return encoding
    return None


def _decode_legacy(content: bytes, job: Job) -> str:
    """Take the Western code page that spells the most plausible text. Numbers are the same in all of them."""
    as_utf8 = content.decode(errors="replace")
    if (stray := as_utf8.count("\ufffd")) < len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8[:1_000_000])):
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        job.notes.append(f"Replaced {counted(stray, 'byte')} that UTF-8 does not allow, first on line {line}.")
        return as_utf8
    if word := re.search(rb"[\x80-\xff]{4}", content):
        line = content.count(b"\n", 0, word.start()) + 1
        raise DataError(
            f"Line {line} is neither UTF-8 nor Western European text. "
            "Name its code page, as in encoding='cp1251' (Cyrillic), 'gbk' (Chinese) or 'cp932' (Japanese)."
        )
    samples = {encoding: content[:65536].decode(encoding, "replace") for encoding in _WESTERN}
    best = max(_WESTERN, key=lambda e: 3 * len(_UNIT_SIGNS.findall(samples[e])) + len(_ACCENTS.findall(samples[e])))
    if doubtful := re.search(r"\w{0,20}[^\x00-\x7f\xa0]\w{0,20}", _UNIT_SIGNS.sub("", samples[best])):
        job.notes.append(f"It is not UTF-8, and was read as {best}. If {doubtful[0]!r} is misspelt, give encoding=.")
    return content.decode(best, "replace")
