"""What the name of a column or a row says about it. Each pattern is for a whole name."""

import csv
import re
from collections.abc import Collection, Iterable

_UNNAMED = r"|unnamed: ?\d+([._].*)?|\.\.\.\d+|__index_level_\d+__"
UNNAMED = re.compile(f"(?i){_UNNAMED}")
"""pandas and R give these names to the column of their own row labels."""
ID = re.compile(r"(?i:id|.*[ _.-]id|id[ _.-].*)|.*[a-z](ID|Id)")
INDEX = re.compile(
    rf"(?i:{_UNNAMED}|level_\d+|#|label|sample|row|obs|index|(.*[ _.-])?(idx|no\.?|nr\.?))"
    f"|{ID.pattern}"
)
"""These may name row numbers. But `NO` is also nitric oxide, and `level_1` a dummy."""
AXIS = re.compile(
    r"(?i)(t|time|timestamp|date|datetime|epoch|year|month|week|day|hour|seconds?|secs?|ms|zeit"
    r"|elapsed|step|frame|frequency|freq|wavelength|wavenumber)([ _./(\[].*)?|.*[ _.](time|date)"
)
_TOTAL = r"((grand|sub)[ _-]?)?totals?|summe|gesamt"
TOTAL = re.compile(f"(?i)({_TOTAL})[: ]*")
SUMMARY = re.compile(f"(?i)({_TOTAL}|sum|all|mean|average|avg|median|std|stdev)[: ]*")
"""These words may mean a total, and may be names."""
NOTES = re.compile(
    r"(?i)(.*[ _])?(notes?|comments?|remarks?|memo|description|bemerkung(en)?|kommentar)"
)
_MEASURE = r"[kmcµμunpdhMG]?(s|m|g|V|A|Hz|Pa|W|J|N|K|[lL]|mol|bar|rad|h|min)\^?-?[\d²³]?"
UNIT = re.compile(rf"|-|1|%|[(\[].*[)\]]|°?[CF]|deg|ppm|dB|a\.u\.|({_MEASURE}|1(?=/))(/\w+)?")


def respelled(asked: Iterable[str], known: Collection[str]) -> list[str]:
    """Spell each name as the file does, where only one differs from it in letter case alone."""
    alike = ([n for n in known if n.casefold() == name.casefold()] + [name] for name in asked)
    return [names[0] if len(names) == 2 else names[-1] for names in alike]


def split_names(text: str | None, known: Collection[str] = ()) -> list[str]:
    """Split a list at its commas, unless the whole of it is a name."""
    if not text or (text := respelled([text], known)[0]) in known:
        return [text] if text else []
    return respelled((name.strip() for name in next(csv.reader([text]))), known)
