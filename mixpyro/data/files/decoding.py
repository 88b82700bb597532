"""The decoding of bytes to text.

Digits are the same in every code page, so a wrong guess can only misspell a name.
"""

import codecs
import re

from mixpyro._errors import InputError

# The UTF-32 marks come first, since one of them begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1251", "cp932", "cp949", "gb18030", "big5", "cp1253", "cp1255", "cp1256"]
_SAMPLE_BYTES = 200_000
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


def decoded(data: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """Return the text with Unix line ends, and a note if its encoding was a guess."""
    notes: tuple[str, ...] = ()
    if encoding := encoding or _wide_encoding(data):
        try:
            text = data.decode(encoding).encode().decode()  # which refuses lone surrogates
        except UnicodeError as error:
            raise InputError(
                f"The file is not valid {encoding} ({error}). It may be cut off; otherwise name "
                "its encoding with --encoding."
            ) from None
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text, guess = _guessed(data)
            notes = (f"The file is not UTF-8. Its text was read as {guess}; see --encoding.",)
    sample = text[:_SAMPLE_BYTES].replace("\0", "")
    if len(_CONTROL.findall(sample)) > 0.02 * len(sample):
        raise InputError("This is neither text nor a known format of table. Save it as CSV.")
    # Old exports pad cells with NUL, and end with Ctrl-Z.
    text = text.removeprefix("\ufeff").rstrip("\x1a").replace("\0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n"), notes


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    sample = data[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guessed(data: bytes) -> tuple[str, str]:
    text = data.decode(errors="surrogateescape")
    foreign = re.findall("[^\0-\x7f]", text)
    if sum(bool(_ESCAPED_BYTE.match(letter)) for letter in foreign) < len(foreign) / 10:
        mended = _ESCAPED_BYTE.sub(lambda byte: _western(bytes([ord(byte[0]) & 0xFF])), text)
        return mended, "UTF-8 with stray cp1252 bytes"
    # Western text has accents here and there. Other scripts fill whole words with such bytes.
    words = b" ".join(re.findall(rb"[\x40-\x7e]*[\x80-\xff][\x40-\xff]*", data)[:2000])
    if re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){2}", words):
        from charset_normalizer import from_bytes

        if match := from_bytes(words, cp_isolation=_CODE_PAGES).best():
            return data.decode(match.encoding, errors="replace"), match.encoding
    return _western(data), "cp1252"


def _western(data: bytes) -> str:
    return data.decode("cp1252", errors="replace")
