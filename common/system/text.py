"""Bytes to text, however the file was saved."""

import codecs
import re

from common.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949"]
# Bytes that Western text does not hold, or more accented letters in a row than it does.
_NOT_WESTERN = re.compile(rb"[\x81\x83\x8d\x8f\x90\x9d]|[\xa1-\xff]{4}|[A-Za-z][\xb3\xb9\xbf][a-z]|z\xb3")
_STRAY = re.compile("[\udc80-\udcff]")


def decode(raw: bytes) -> str:
    """The text of a file, without its byte-order mark. Line ends are left as they are."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None) or _unmarked_utf16(raw)
    try:
        return raw.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"the file starts as {encoding.upper()} but byte {error.start} is not; save it again as UTF-8"
            ) from None
    # UTF-8 with a few bytes pasted in from a Windows program.
    text = raw.decode("utf-8", errors="surrogateescape")
    strays = len(_STRAY.findall(text))
    if raw.startswith(codecs.BOM_UTF8) or len(re.findall(r"[^\x00-\x7f]", text)) >= 3 * strays:
        text = _STRAY.sub(lambda stray: bytes([ord(stray[0]) - 0xDC00]).decode("cp1252", "replace"), text)
        return text.lstrip("\ufeff")
    return raw.decode(_code_page(raw), errors="replace")


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[0:400:2], raw[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _code_page(raw: bytes) -> str:
    # Detectors do badly on files that are nearly all digits, so they see only the lines in doubt,
    # and only when the commonest code page makes no sense of them.
    doubtful = b"\n".join(line for line in raw[:1_000_000].splitlines() if not line.isascii())[:20_000]
    if not _NOT_WESTERN.search(doubtful):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(doubtful, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
