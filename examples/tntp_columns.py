"""Finds the columns of a TNTP network file from the names in its header."""

import re

# The columns that every file needs, in their usual order, and how headers spell them.
REQUIRED = {
    "init node": "(init(ial)?|tail|from|start|a)(node)?(id)?",
    "term node": "(term(inal)?|head|to|end)(node)?(id)?|bnode",
    "capacity": "cap(acity)?",
    "length": "len(gth)?|distance",
    "free flow time": "free(flow)?(travel)?time|freeflow|fft.*",
    "B": "b|alpha",
    "power": "power|beta",
}
SPELLINGS = REQUIRED | {"toll": "tolls?"}
USUAL_PLACES = {name: place for place, name in enumerate(REQUIRED)} | {"toll": 8}
FEWEST_NAMES = 5  # a line with fewer known names is a remark
UNITS = re.compile(r"\([^)]*\)|\[[^\]]*\]")
# The spaces within a name, for a header whose columns are set apart by spaces too.
INNER_SPACE = re.compile(
    r"\s+(?=(node|flow|time|limit|id)\b)|(?<=\blink)\s+|(?<=\bcritical)\s+|(?<=\bfree flow)\s+"
)


class HeaderError(ValueError):
    """The header leaves it in doubt which column is which."""


def places_in(header: str, width: int) -> dict[str, int] | None:
    """Each column's place among a link's `width` fields, or None if this line is no header."""
    headings = _headings(header, width)
    places: dict[str, int] = {}
    repeated = []
    for place, heading in enumerate(headings):
        for name, spelling in SPELLINGS.items():
            if re.fullmatch(spelling, heading) and places.setdefault(name, place) != place:
                repeated.append(name)
    if len(places) < FEWEST_NAMES:
        return None
    missing = [name for name in REQUIRED if name not in places]
    is_usual = all(USUAL_PLACES[name] == place for name, place in places.items())
    if len(headings) != width and not is_usual:
        if missing:  # a sentence about the columns
            return None
        raise HeaderError(f"this names {len(headings)} columns, but the first link has {width}.")
    if repeated:
        raise HeaderError(f"two columns are named as the {repeated[0]}.")
    if missing and not is_usual:
        raise HeaderError(f"no column is named {missing[0]!r}.")
    if "toll" not in places and USUAL_PLACES["toll"] >= len(headings) and is_usual:
        return USUAL_PLACES  # the header stops short of the toll
    return {name: USUAL_PLACES[name] for name in missing} | places


def _headings(header: str, width: int) -> list[str]:
    """The names in lower case, without units or punctuation, split to fit `width` if possible."""
    text = UNITS.sub("", header.lower()).rpartition(":")[2].replace("~", " ")
    splits = (
        re.split(r"[\t,;]", text),
        re.split(r"[\t,;]|\s{2,}", text),
        re.split(r"[\s,;]", INNER_SPACE.sub("", text)),
    )
    for parts in splits:
        headings = [name for part in parts if (name := re.sub(r"[\W_]", "", part))]
        if len(headings) == width:
            break
    return headings
