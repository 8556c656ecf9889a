"""Bytes to text. Inputs are UTF-8, and anything else is named rather than guessed at."""

import codecs

from lshindex.files.reader import BadRecordError


def wide_encoding(start: bytes) -> str | None:
    """Name the encoding of a file that starts with the byte-order mark of UTF-16 or UTF-32."""
    # UTF-32 goes first because its little-endian mark begins with that of UTF-16.
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "UTF-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "UTF-16"
    return None


def decode(data: bytes) -> str:
    """Decode one record, without its byte-order mark if it has one."""
    try:
        return data.decode().removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        if encoding := wide_encoding(data):
            raise BadRecordError(f"is {encoding} text. Save it as UTF-8.") from None
        if error.end >= len(data.rstrip()) and 0xC2 <= data[error.start] <= 0xF4:
            raise BadRecordError("is cut short inside a character, or is not UTF-8.") from None
        raise BadRecordError(
            f"is not UTF-8 text: byte {error.start + 1} is 0x{data[error.start]:02X}. Save it as UTF-8."
        ) from None
