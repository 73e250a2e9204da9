"""Bytes to text, for data files and model files alike."""

from __future__ import annotations

import codecs
import glob
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from pccdsl._errors import DataError, caution, suggestion
from pccdsl._paths import STANDARD_INPUT, expanded, reason

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = re.compile(r"[\x00-\x7fÀ-ÖØ-öø-ÿœŒ€°±µ²³½§«»“”„‘’–—…×\xa0]*")
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|[a-z][“”„‘…—][a-z]|[a-z][À-Þ]")
_WORD = re.compile(r"(?<![A-Za-z])[A-Za-z]*[^\x00-\x7f](?:[A-Za-z]|[^\x00-\x7f])*")
_WESTERN_ALPHABETS = ("äöüßé", "àâçéèêëîïôœùûü", "áéíóúüñ", "áàâãçéêíóôõú", "àèéìòù", "æøåéäö", "àçéèíïóòúü")
_CENTRAL_ALPHABETS = ("áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ")
# How Central European letters show under the Western code page: ř as ø, č as è, ě as ì, ń as ñ, ć as æ, ő as õ.
_CENTRAL_IN_DISGUISE = re.compile(r"[aeiou][øæ]|ø[aeiou]|[aeo]è|è[aeiok]|[ìòù].|[ae]ò|ñ(?![aeiouáéíó])|æ$|õ(?!e)")
_UNLIKELY_IN_ANY = re.compile(r"[^\x00-\x7f]{4}|[a-z][^\x00-\x7f](?<=[ŠŤŽŚŹÁÄČĎÉĚÍŇÓŘÚŮÝĄĆĘŁŃŻ])")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_CODE_PAGES = ["cp1252", "mac_roman", "cp850", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gb18030"]


def read_bytes(path: str | Path, most: int = -1) -> bytes:
    is_standard_input = str(path) == STANDARD_INPUT
    if is_standard_input and not hasattr(sys.stdin, "buffer"):
        raise DataError("standard input is closed; name a file in place of -")
    try:
        if is_standard_input:
            return sys.stdin.buffer.read(most)
        with expanded(path).open("rb") as stream:
            return stream.read(most)
    except FileNotFoundError:
        file = expanded(path)
        # Unlike Path.glob, this is never stopped by a folder that cannot be listed.
        siblings = [os.path.normpath(match) for match in glob.glob(os.path.join(glob.escape(str(file.parent)), "*"))]
        raise DataError(f"{path}: there is no such file{suggestion(str(file), siblings)}") from None
    except (OSError, ValueError) as error:
        name = "standard input" if is_standard_input else path
        raise DataError(f"{name}: the file cannot be read ({reason(error)})") from None


def as_utf8(content: bytes, name: str, encoding: str | None) -> bytes:
    is_plain = encoding is None and content.isascii() and b"\x00" not in content and not content.endswith(b"\x1a")
    return content if is_plain else decode(content, name, encoding).encode(errors="replace")


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    try:
        text = content.decode(encoding) if encoding else _decoded_by_guess(content, name)
    except LookupError:
        raise DataError(f"'{encoding}' is not an encoding; common ones are utf-8, cp1252 and utf-16") from None
    except UnicodeError:
        raise DataError(
            f"{name}: this is not {encoding or 'readable'} text; save it as UTF-8, or give --encoding"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if text.count("\x00") == 1:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise DataError(f"{name}, line {line}: there is a NUL character, so the file is damaged, or is not a text file")
    if "\x00" in text:
        raise DataError(f"{name}: this is not a text file, nor another kind of file that pccdsl reads")
    return text


def _decoded_by_guess(content: bytes, name: str) -> str:
    """Decode text of an unknown encoding. UTF-8 with a few foreign bytes, as after pasting, is still read as UTF-8."""
    if not content.startswith(tuple(mark for mark, _ in _MARKS)) and b"\x00" not in content[:2000]:
        text = content.decode("utf-8", "surrogateescape")
        strays = _STRAY_BYTE.findall(text)
        if not strays:
            return text
        if len(re.findall("[\xa0-\u024f]", text)) > len(strays):
            line = text.count("\n", 0, text.index(strays[0])) + 1
            caution(f"{name}, line {line}: a letter is not in UTF-8 like the rest of the file, and is read as cp1252")
            return _STRAY_BYTE.sub(lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)
    return content.decode(_guess(content, name))


def _guess(content: bytes, name: str) -> str:
    """Name the encoding, by a byte-order mark, by UTF-16's zero bytes, or by the alphabet that the words fit."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        # A detector has too little to go on in a table with a few accented words, so Windows' Western page comes first.
        western = content.decode("cp1252", "replace")
        words = {word for word in _WORD.findall(western) if not word.isascii()}
        may_be_western = _WESTERN.fullmatch("".join(set(western))) and not any(map(_NOT_WESTERN.search, words))
        if may_be_western and all(map(_is_western_word, words)):
            return "cp1252"
        central = {word.encode("cp1252", "replace").decode("cp1250", "replace") for word in words}
        if all(_fits_one_of(word, _CENTRAL_ALPHABETS) and not _UNLIKELY_IN_ANY.search(word) for word in central):
            encoding = "cp1250"
        elif may_be_western:
            encoding = "cp1252"
        else:
            import charset_normalizer

            best = charset_normalizer.from_bytes(content, cp_isolation=_CODE_PAGES).best()
            encoding = best.encoding if best else "cp1252"
        caution(f"{name} is not UTF-8, and is read as {encoding}; if its letters come out wrong, give --encoding")
        return encoding
    return "utf-8"


def _fits_one_of(word: str, alphabets: Iterable[str]) -> bool:
    letters = {letter for letter in word.lower() if not letter.isascii() and letter not in "€°±µ§«»“”„‘’–—…×\xa0"}
    return any(letters <= set(alphabet) for alphabet in alphabets)


def _is_western_word(word: str) -> bool:
    letters = re.sub("[²³½]$", "", word)
    return _fits_one_of(letters, _WESTERN_ALPHABETS) and not _CENTRAL_IN_DISGUISE.search(word.lower())
