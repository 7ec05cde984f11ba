"""Text in any encoding and with any line ends, as UTF-8 with newlines."""

import codecs
import re
from collections.abc import Iterable, Iterator

from stream_app.logs.log_file import LogFile
from stream_app.wire.input.limits import MAX_RECORD_BYTES

KEPT_LINE_BYTES = 4 * MAX_RECORD_BYTES  # a line this long is rejected, whatever the rest of it holds
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNMARKED = {"utf-16-le": re.compile(rb"(?:[^\0]\0){8}"), "utf-16-be": re.compile(rb"(?:\0[^\0]){8}")}
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_WESTERN = re.compile(rb"[^\x81\x8d\x8f\x90\x9d\xff]{1,3}")  # longer runs are another script's code page


def text_pieces(file: LogFile) -> Iterator[bytes]:
    """No piece ends inside a character. Bytes that cannot be read are left, for their record to be rejected."""
    encoding = _encoding(file)
    pieces = _whole_characters(_transcoded(file, encoding) if encoding else file.pieces)
    for piece in pieces:
        if not piece.isascii():
            piece = piece.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
            if not encoding and not is_utf8(piece):
                piece = _NOT_ASCII.sub(lambda run: _mended(run[0], file), piece)
        yield piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in piece else piece


def numbered_lines(pieces: Iterable[bytes]) -> Iterator[tuple[int, list[bytes]]]:
    """Blocks of lines, each with the number of its first."""
    number, unfinished = 1, b""
    for piece in pieces:
        lines = piece.split(b"\n")
        lines[0] = (unfinished + lines[0])[:KEPT_LINE_BYTES]
        unfinished = lines.pop()
        if lines:
            yield number, lines
            number += len(lines)
    if unfinished:
        yield number, [unfinished]


def is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _encoding(file: LogFile) -> str | None:
    marked = (name for mark, name in _MARKS.items() if file.head.startswith(mark))
    unmarked = (name for name, start in _UNMARKED.items() if start.match(file.head))
    return next(marked, None) or file.options.encoding or next(unmarked, None)


def _transcoded(file: LogFile, encoding: str) -> Iterator[bytes]:
    try:
        for text in codecs.iterdecode(file.pieces, encoding, "surrogateescape"):
            yield text.encode(errors="surrogateescape")
    except UnicodeError as error:
        raise file.error(f"the text is not {encoding} ({getattr(error, 'reason', error)}); see --encoding") from None


def _whole_characters(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """Holds back a piece's last bytes where the next may complete them, as it may a carriage return."""
    held, open_ended = b"", bytes([ord("\r"), *range(0x80, 0x100)])
    for piece in pieces:
        piece = held + piece
        whole = piece.rstrip(open_ended) if len(held) < KEPT_LINE_BYTES else piece
        held = piece[len(whole) :]
        if whole:
            yield whole
    if held:
        yield held


def _mended(run: bytes, file: LogFile) -> bytes:
    if is_utf8(run):
        return run
    if not _WESTERN.fullmatch(run):
        file.warn("some text is neither UTF-8 nor Windows-1252, and its rows are rejected; see --encoding")
        return run
    file.warn("some text is not UTF-8, and is read as Windows-1252; --encoding names another code page")
    return run.decode("cp1252").encode()
