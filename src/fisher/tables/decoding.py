"""Turn a text file's bytes into UTF-8 with one kind of line end."""

import codecs
import re
import warnings

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has an accent here and there. Runs of high bytes mean another script, and
# well-formed pairs mean UTF-8 with a damaged character.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2-\xc5][\x80-\xbf]|[\xe2-\xef][\x80-\xbf]{2}")
_ADVICE = "Save it as UTF-8, or name its encoding with --encoding (such as cp1250 or gbk)."


def to_utf8(content: bytes, encoding: str | None) -> bytes:
    """Recode ``content``, dropping its byte-order mark and any NUL padding."""
    if encoding is not None or not content.isascii() or b"\0" in content:
        content = _decode(content, encoding).removeprefix("\ufeff").encode(errors="replace")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.replace(b"\0", b"").removesuffix(b"\x1a")


def _decode(content: bytes, encoding: str | None) -> str:
    declared = encoding or _marked_encoding(content)
    if declared is None and len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:4096])) > 8:
        raise ValueError("the file is not text. Save the table as CSV or xlsx.")
    try:
        return content.decode(declared or "utf-8")
    except LookupError:
        raise ValueError(f"there is no text encoding called {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    if declared is None and not _NOT_WESTERN.search(content):
        text = content.decode("cp1252", errors="replace")
        if "\ufffd" not in text:
            warnings.warn(
                "the file is not UTF-8, and was read as Windows-1252. If accented letters look "
                "wrong, name its encoding with --encoding.",
                stacklevel=2,
            )
            return text
    raise ValueError(f"line {line} is not valid {declared or 'UTF-8'} text. {_ADVICE}")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without its mark, UTF-16 shows in the zero byte of each digit and separator.
    head = content[:4096]
    for encoding, zeros in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if zeros.count(0) > max(len(zeros) / 2, 0.9 * head.count(0)):
            return encoding
    return None
