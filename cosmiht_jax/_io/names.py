"""What the name of a column or a row says about it."""

import csv
import re
from collections.abc import Collection, Iterable

_UNNAMED = re.compile(r"|unnamed: ?\d+([._].*)?|\.\.\.\d+|level_\d+|__index_level_\d+__")
_INDEX = re.compile(
    r"#|no\.?|nr\.?|label|sample|row|obs|idx|index|id|(.*[ _.-](id|idx|no\.?|nr))|id[ _.-].*"
)
_GLUED_ID = re.compile(r".*[a-z](ID|Id)")
_TIME = re.compile(
    r"(t|time|timestamp|date|datetime|epoch|year|month|week|day|hour|seconds?|secs?|ms|zeit"
    r"|elapsed|step|frame|frequency|freq|wavelength|wavenumber)([ _./(\[].*)?|.*[ _.](time|date)"
)
_TOTAL = re.compile(r"((grand|sub)[ _-]?)?totals?|summe|gesamt")
_SUMMARY = re.compile(r"sum|all|mean|average|avg|median|std|stdev")
_NOTES = re.compile(
    r"(.*[ _])?(notes?|comments?|remarks?|memo|description|bemerkung(en)?|kommentar)"
)
_MEASURE = r"[kmcµμunpdhMG]?(s|m|g|V|A|Hz|Pa|W|J|N|K|[lL]|mol|bar|rad|h|min)\^?-?[\d²³]?"
_UNIT = re.compile(rf"|-|1|%|[(\[].*[)\]]|°?[CF]|deg|ppm|dB|a\.u\.|({_MEASURE}|1(?=/))(/\w+)?")


def is_unnamed(name: str) -> bool:
    """As pandas and R call the column of their own row labels."""
    return bool(_UNNAMED.fullmatch(name.lower()))


def is_index(name: str) -> bool:
    return is_unnamed(name) or bool(_INDEX.fullmatch(name.lower()) or _GLUED_ID.fullmatch(name))


def is_time(name: str) -> bool:
    """Or another axis along which measurements are listed."""
    return bool(_TIME.fullmatch(name.lower()))


def is_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(name.lower().rstrip(": ")))


def is_summary(name: str) -> bool:
    """A total, or a word that may mean one and may be a name."""
    return is_total(name) or bool(_SUMMARY.fullmatch(name.lower().rstrip(": ")))


def is_notes(name: str) -> bool:
    return bool(_NOTES.fullmatch(name.lower()))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell))


def respelled(asked: Iterable[str], known: Collection[str]) -> list[str]:
    """Each name as the file has it, where only one differs from it in letter case alone."""
    alike = ([n for n in known if n.casefold() == name.casefold()] + [name] for name in asked)
    return [names[0] if len(names) == 2 else names[-1] for names in alike]


def split_names(text: str | None, known: Collection[str] = ()) -> list[str]:
    """A list with commas, unless the whole of it is a name."""
    if not text or (text := respelled([text], known)[0]) in known:
        return [text] if text else []
    return respelled((name.strip() for name in next(csv.reader([text]))), known)
