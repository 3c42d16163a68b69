"""Reads the TNTP network and trip files that transport planners use.

Both start with metadata such as `<NUMBER OF LINKS> 76`, and `~` starts a comment. A network then
has one row for each link. A trip file has `Origin 1`, then entries such as `2 : 100.0;`.
"""

import codecs
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tntp_columns import REQUIRED, USUAL_PLACES, HeaderError, places_in

Trips = dict[tuple[int, int], float]  # by origin and destination

# UTF-32's marks come first, since one of them starts with one of UTF-16's.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


class FormatError(ValueError):
    """Names the file, the line and what is wrong there."""


@dataclass(frozen=True)
class Network:
    """Each array has one entry for each link. Nodes keep the file's numbers.

    No route passes through a node numbered below `first_thru_node`.
    """

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    length: np.ndarray
    free_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    toll: np.ndarray
    first_thru_node: int = 1
    toll_factor: float = 0.0
    distance_factor: float = 0.0


@dataclass(frozen=True)
class Line:
    path: Path
    number: int
    text: str

    def error(self, problem: str) -> FormatError:
        return FormatError(f"{self.path}, line {self.number}: {problem}")

    def amount(self, name: str, word: str) -> float:
        if not NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            hint = " Use a decimal point, and no thousands separator." if "," in word else ""
            raise self.error(f"{name} must be a number, but it is {word!r}.{hint}")
        if float(word) < 0:
            raise self.error(f"{name} must not be negative, but it is {word}.")
        return float(word)

    def whole(self, name: str, word: str) -> int:
        if not (value := self.amount(name, word)).is_integer():
            raise self.error(f"{name} must be a whole number, but it is {word}.")
        return int(value)


def read_network(path: str | Path) -> Network:
    metadata, lines = _read(Path(path))
    table = [(line, _fields(line.text.partition("~")[0])) for line in lines]
    # Commas split here in any case, so that a damaged first link does not pass for a title.
    has_numbers = [any(map(NUMBER.fullmatch, ",".join(fields).split(","))) for _, fields in table]
    if not any(has_numbers):
        raise FormatError(f"{path}: there are no links. Is it a TNTP network file?")
    first = has_numbers.index(True)
    _check_first_link(*table[first])
    width = len(table[first][1])
    places = _places(lines[:first], width)
    rows = [_link(line, fields, width, places) for line, fields in table[first:] if fields]
    stated = metadata.get("NUMBER OF LINKS")
    if stated and stated.whole("<NUMBER OF LINKS>", stated.text) != len(rows):
        raise stated.error(f"<NUMBER OF LINKS> is {stated.text}, but the file has {len(rows)}.")
    tail, head, capacity, length, free_time, b, power, toll = map(np.array, zip(*rows, strict=True))
    settings = {}
    for name, parse in (
        ("FIRST THRU NODE", Line.whole),
        ("TOLL FACTOR", Line.amount),
        ("DISTANCE FACTOR", Line.amount),
    ):
        if given := metadata.get(name):
            settings[name.lower().replace(" ", "_")] = parse(given, f"<{name}>", given.text)
    return Network(tail, head, capacity, length, free_time, b, power, toll, **settings)


def read_trips(path: str | Path, network: Network) -> Trips:
    """The positive demands between different nodes."""
    metadata, lines = _read(Path(path))
    nodes, origin, trips = {*network.tail.tolist(), *network.head.tolist()}, None, {}
    for line in lines:
        text = line.text.partition("~")[0].strip(" \t,;")
        if label := re.match(r"origin[\s,;:]*([^\s,;:]*)[\s,;:]*", text, re.IGNORECASE):
            origin, text = line.whole("the origin", label[1]), text[label.end() :]
        for destination, demand in _entries(line, text):
            if origin is None:
                raise line.error("these trips come before any 'Origin' line.")
            if (origin, destination) in trips:
                raise line.error(f"the trips from {origin} to {destination} are given twice.")
            if demand and (unknown := {origin, destination} - nodes):
                raise line.error(f"node {min(unknown)} has trips, but is not in the network.")
            trips[origin, destination] = demand
    between = {pair: demand for pair, demand in trips.items() if demand and pair[0] != pair[1]}
    if not between:
        raise FormatError(f"{path}: there are no trips between nodes. Is it a TNTP trip file?")
    if stated := metadata.get("TOTAL OD FLOW"):
        total, found = stated.amount("<TOTAL OD FLOW>", stated.text), sum(trips.values())
        # Totals are rounded, and may leave out the trips within a zone.
        counts = (found, sum(between.values()))
        if not any(math.isclose(total, count, rel_tol=1e-4, abs_tol=0.5) for count in counts):
            raise stated.error(
                f"<TOTAL OD FLOW> is {stated.text}, but the trips add up to {found:.10g}. If the "
                "file is complete, correct or remove this line."
            )
    return between


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    encoding = next(
        (name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None
    )
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise FormatError(f"{path}: it starts as {encoding} text, but is damaged.") from None
        # The data is ASCII in every code page, so a wrong guess can spoil only the comments.
        text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text.rstrip("\0"):
        raise FormatError(f"{path}: this is not text. Unpack it, or save it as plain text.")
    # Byte-order marks, zero-width spaces, DOS's end of file, padding and a spreadsheet's quotes.
    return re.sub('[\ufeff\u200b\x1a\0"]', "", unicodedata.normalize("NFKC", text))


def _read(path: Path) -> tuple[dict[str, Line], list[Line]]:
    """The metadata's values by name, and the other lines."""
    metadata: dict[str, Line] = {}
    lines = []
    for number, text in enumerate(re.split(r"\r*\n|\r", _decoded(path)), 1):
        line = Line(path, number, text.replace("#", "~").strip())
        if not (tag := re.match(r"[\s,;]*<([^>]*)>([^~]*)", line.text)):
            lines.append(line)
            continue
        name, value = " ".join(tag[1].upper().replace("_", " ").split()), tag[2].strip(" \t,;")
        if name in metadata and metadata[name].text != value:
            raise line.error(f"<{name}> differs from that on line {metadata[name].number}.")
        metadata[name] = Line(path, number, value)
    return metadata, lines


def _fields(text: str) -> list[str]:
    """Commas separate the fields only where nothing else does, since they may be decimal."""
    text = re.sub(r"\s*,\s+|\s+,", ",", text.strip(" \t,;"))
    fields = text.replace(";", " ").split()
    return fields[0].replace(",", " ").split() if len(fields) == 1 else fields


def _places(lines: list[Line], width: int) -> dict[str, int]:
    """Where the last header among these lines puts each column. Without one, the usual order."""
    for line in reversed(lines):
        try:
            if places := places_in(line.text, width):
                return places
        except HeaderError as error:
            raise line.error(str(error)) from None
    return USUAL_PLACES


def _check_first_link(line: Line, fields: list[str]) -> None:
    if fields[0].lower().startswith("origin"):
        raise line.error("this is a trip file. Give the network file first.")
    if len(fields) < len(REQUIRED):
        needed = ", ".join(REQUIRED)
        raise line.error(f"a link needs {needed}, but this line has {len(fields)} fields.")


def _link(line: Line, fields: list[str], width: int, places: dict[str, int]) -> list[float]:
    # An empty cell would shift the later columns, and only the count shows it.
    if len(fields) != width:
        raise line.error(f"this link has {len(fields)} fields, but the first has {width}.")
    words = {"toll": "0"} | {name: fields[place] for name, place in places.items() if place < width}
    tail, head, *attributes = USUAL_PLACES
    ends = [line.whole(name, words[name]) for name in (tail, head)]
    return [*ends, *(line.amount(name, words[name]) for name in attributes)]


def _entries(line: Line, text: str) -> list[tuple[int, float]]:
    entries = []
    # A comma separates entries only where no digit follows it, or a destination does.
    for entry in re.split(r"[\s;]+|,+(?!\d)|,+(?=\d+:)", re.sub(r"[\s,]*:[\s,]*", ":", text)):
        if entry.count(":") == 1:
            destination, demand = entry.split(":")
            entries.append(
                (line.whole("a destination", destination), line.amount("a demand", demand))
            )
        elif entry:
            raise line.error(f"expected 'Origin 1' or entries like '2 : 100.0;', not {entry!r}.")
    return entries
