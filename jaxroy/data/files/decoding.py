"""From the bytes of text to UTF-8, whatever wrote them."""

import codecs
import re

from jaxroy.data.errors import InputError, shown

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_LEGACY = ("cp1252", "cp932", "cp1251", "cp1253", "euc_jis_2004", "gb18030", "big5hkscs", "cp949")
REMEDY = 'Name the right one with encoding=, as in encoding="cp1252", or save the file as UTF-8.'


def check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"encoding={shown(encoding)} is not the name of a text encoding, such as 'utf-8', 'cp1252' or 'cp932'."
        ) from None


def to_utf8(raw: bytes, name: str, notes: list[str], encoding: str | None = None) -> bytes:
    """UTF-8 without a byte-order mark, with \\n at the ends of lines."""
    encoding = encoding or detect(raw, name, notes)
    wrong = InputError(f"{name} is not all in the encoding {encoding}. {REMEDY}")
    try:
        text = raw if encoding == "utf-8" and raw.isascii() else raw.decode(encoding).encode()
        text = text.removeprefix(codecs.BOM_UTF8)
    except UnicodeError:
        raise wrong from None
    if b"\0" in text[:4] or (b"\n" in raw and not re.search(rb"[\r\n]", text)):  # characters of another width
        raise wrong
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def detect(raw: bytes, name: str, notes: list[str]) -> str:
    """The encoding that chardet finds. A table has too few words to tell the older ones apart, so `notes` says so."""
    if raw.isascii() and b"\0" not in raw:  # which spares most files the wait for chardet's models
        return "utf-8"
    import chardet

    found = chardet.detect(raw, max_bytes=len(raw), include_encodings=_UNICODE + _LEGACY, compat_names=False)[
        "encoding"
    ]
    if found is None:
        raise InputError(
            f"{name} is not a text file. Other formats are known by their endings: .xlsx, .parquet, .dta, .sav, .rds. "
            "If it is text, name its encoding with encoding=."
        )
    if found in _LEGACY:
        notes.append(f"{name} was read in the encoding {found}, which is a guess. If its labels look wrong: {REMEDY}")
    return found
