"""A text file as chunks of whole lines, whatever its encoding, line ends and compression."""

import codecs
import io
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from hpccg.core.errors import InputError
from hpccg.core.text import stated_encoding
from hpccg.readers.compression import byte_blocks
from hpccg.readers.limits import FREE_BLANK_LINES, MAX_BLANK_LINES, MAX_LINE_LENGTH

CHUNK_BYTES = 1 << 21

Chunks = Callable[[], Iterator[tuple[int, str]]]
"""Starts a text anew each time that it is called."""

_EMPTY = re.compile(r'\n[ \t\f,;|"]*+(?=[\n#@%!&])')


def _encoding(head: bytes) -> str:
    if stated := stated_encoding(head):
        return stated
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _decoded(path: Path) -> Iterator[str]:
    decoder = None
    for block in byte_blocks(path, CHUNK_BYTES):
        if decoder is None:
            letters = codecs.getincrementaldecoder(_encoding(block))(errors="replace")
            decoder = io.IncrementalNewlineDecoder(letters, translate=True)
        yield decoder.decode(block).replace("\xa0", " ")
    if decoder is not None:
        yield decoder.decode(b"", final=True)


def chunks(path: Path) -> Iterator[tuple[int, str]]:
    """Yield (number of the first line, text). Only the last text may lack its final newline."""
    return whole_lines(_decoded(path), path)


def whole_lines(texts: Iterable[str], path: Path) -> Iterator[tuple[int, str]]:
    """Cut texts at the ends of lines, and hold them to the limits on lines."""
    line, rest, empty = 1, "", 0
    for text in texts:
        text = rest + text
        _check_lines(text, path, line)
        end = text.rfind("\n") + 1
        text, rest = text[:end], text[end:]
        if text:
            first, line = line, line + text.count("\n")
            empty += len(_EMPTY.findall("\n" + text))
            if empty > FREE_BLANK_LINES + MAX_BLANK_LINES * (line - empty):
                raise InputError(
                    f"{path} has more than the limit of {FREE_BLANK_LINES:,} blank or comment "
                    f"lines, plus {MAX_BLANK_LINES} for each row; remove them"
                )
            yield first, text
    # A crash pads a file with zeros, and DOS ends one with Ctrl-Z.
    if rest := rest.rstrip("\0\x1a"):
        yield line, rest


def _check_lines(text: str, path: Path, line: int) -> None:
    if "\0" in text and (at := text.rstrip("\0").find("\0")) >= 0:
        line += text.count("\n", 0, at)
        raise InputError(
            f"{path}, line {line}: holds binary data of no known format; give text, or another "
            "format from docs/formats.md"
        )
    start = 0
    while len(text) - start > MAX_LINE_LENGTH:
        end = text.rfind("\n", start, start + MAX_LINE_LENGTH + 1)
        if end < 0:
            line += text.count("\n", 0, start)
            raise InputError(
                f"{path}, line {line}: is longer than the limit of {MAX_LINE_LENGTH:,} "
                "characters; write one row per time"
            )
        start = end + 1
