"""What the name of a column says about its content."""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import Enum, auto


class Role(Enum):
    COORDINATE = auto()
    GEOGRAPHIC = auto()
    """Latitude or longitude."""
    INDEX = auto()
    """A cell's place along one axis of a grid."""
    ROW_OR_COLUMN = auto()
    """A place in a map whose first row may be its northern or its southern one."""
    CELL = auto()
    """A cell's number."""
    LABEL = auto()
    """A number or name that tells rows apart, and may or may not be the cell's number."""
    PERMEABILITY = auto()
    VALUE = auto()
    """A name such as "value", which fits any quantity."""
    DEVIATION = auto()
    VARIANCE = auto()
    OTHER = auto()
    """A quantity that is known not to be permeability."""
    UNKNOWN = auto()


@dataclass(frozen=True)
class Name:
    """A column's name, taken apart. "log10 Kx (mD)" is the "x" component of a permeability."""

    text: str
    role: Role
    stem: str = ""
    """The name without its unit. For an uncertainty, the stem of the quantity that it is of."""
    axis: str = ""
    """"x", "y" or "z"; for permeability also "h" and "v", and "xy" and the like in a tensor."""
    logarithm: str = ""
    """"ln", "log10", "log" if the base is not stated, or "" for no logarithm."""
    unit: str = ""

    def __str__(self) -> str:
        return repr(self.text[:40])


_BRACKETS = re.compile(r"\(([^()]*)\)|\[([^][]*)\]")
# In "ln (k)" and "std(k)" the brackets hold an argument, but in "std (mD)" a unit.
_CALL = re.compile(r"(?<![a-z])((?:ln|lg|log_?(?:10|e)?)\s*|std|sd|var|sigma)\(([^()]*)\)", re.I)
_LENGTH = r"(?:in)?(?P<unit>m|ft|feet|km|cm|mm|met(?:er|re)s?|deg(?:rees?)?)?"
_FLOW_UNIT = (
    r"(?:in)?(?P<unit>md|d|(?:milli|m)?darc(?:y|ys|ies)|[cuμ]?m2|(?:c?m|ft)(?:per)?(?:s|d|day))?"
)
_SYNONYMS = {"feet": "ft", "darcy": "d", "millidarcy": "md", "mdarcy": "md", "1": ""}
_SYNONYMS |= dict.fromkeys(("meter", "meters", "metre", "metres"), "m")
_PLACE = (
    r"(?:cell|cent(?:er|re|roid)s?|coord(?:inate)?s?|pos(?:ition)?|loc(?:ation)?|utm[en]?|mid"
    r"|points?|map|local|world|well|cen|ctr|tvdss|c)"
)
_AXES = {
    "x": "x|east(?:ing)?|utme|rechtswert",
    "y": "y|north(?:ing)?|utmn|hochwert",
    "z": "z|depth|tvd|tvdss|elev(?:ation)?",
}
_COORDINATES = {
    axis: re.compile(rf"{_PLACE}{{0,2}}(?:{words}){_PLACE}{{0,2}}{_LENGTH}")
    for axis, words in _AXES.items()
}
_INDICES = {
    axis: re.compile(rf"(?:cell|grid)?(?:ind(?:ex)?|idx)?(?:{words})(?:ind(?:ex)?|idx|cell)?")
    for axis, words in {
        "x": "i|ix|x(?=ind|idx)|(?<=[xd])x",
        "y": "j|[ij]y|y(?=ind|idx)|(?<=[xd])y",
        "z": "iz|[kz](?=ind|idx)|(?<=[xd])[kz]|(?<=cell)k|lay(?:er)?",
    }.items()
}
_PERMEABILITY = re.compile(
    r"(?:abs(?:olute)?|intrinsic|eff(?:ective)?|hyd(?:raulic)?|sat(?:urated)?|core|air|mean)*"
    r"(?P<before>horizontal|vertical|[hv](?=k)|[xyz](?=perm))?(?:hydraulic)?"
    r"(?P<word>perm[eé]abili(?:ty|t[eéà]|t(?:ä|ae?)t|dade?|teit)|perm|cond(?:uctivity)?|kappa|kf|ks|k)"
    r"(?:(?<=ity)k)?(?:abs|eff|sat|air|int|values?|field|mean)?"
    r"(?P<axis>[xyz]{1,2}|[123]{2}|(?<=perm)[ijk]|horizontal|vertical|hor|vert?|[hv])?" + _FLOW_UNIT
)
_COMPONENT = str.maketrans("123ijk", "xyzxyz")
_LOGARITHMS = {
    "log10": r"log10|lg|10log",
    "ln": r"ln|loge(?!ff)|naturallog",
    "log": r"log(?:arithm)?",
}
_DEVIATION = re.compile(
    r"std|sd|se|stdev|stddev|stderr|stdv|sdev|sigma|σ|dev|deviation|error|err|unc|uncertainty|noise"
    r"|standard(deviation|error)"
)
_FILLERS = {"standard", "of", "mean", "measurement", "meas", "obs", "abs", "1"}
_WORDS = {
    Role.GEOGRAPHIC: r"(gps|wgs84)?(lat(itude)?|lon(g|gitude)?|lng)(dd|deg(rees)?|wgs84|[nsew])?",
    Role.ROW_OR_COLUMN: r"i?(row|col(umn)?)(index|idx|no|number)?",
    Role.CELL: r"(cell|elem(ent)?)(id|no|nr|num(ber)?|index|idx|tag)?|index|idx|i(cell|elem)",
    Role.LABEL: r"|unnamed0|fid|(well|station|sample|site|borehole|hole|point|node|object)?"
    r"(id|no|nr|num(ber)?|name|label)?",
    Role.VALUE: r"values?|val|theta|θ|measurement|measured|observed|observation",
    Role.OTHER: r"(eff(ective)?|total)?(poro[a-zäé]*|por|phi[et]?|φ)(pct|percent|frac(tion)?)?|ntg"
    r"|nettogross|facies|litho(logy)?|zone|region|(sat|fip|act)num|material(ids?)?|s[wog]"
    r"|(water|oil|gas)?saturation|pressure|head|thickness|tops?|bottom|temp(erature)?|density"
    r"|volume|area|vsh(ale)?|storage|storativity|recharge|concentration|transmissivity",
}


def plain(name: str) -> str:
    """A name without case, punctuation or a unit in brackets: "Std. dev [m]" → "stddev"."""
    return _letters(_BRACKETS.sub("", _CALL.sub(r"\1 \2", name)))


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower().replace("²", "2").replace("₁₀", "10"))


def understand(text: str) -> Name:
    """The meaning of one name, taken alone. A bare "k" counts as permeability."""
    text = text.strip()
    opened = _CALL.sub(r"\1 \2", text)
    note = " ".join(a or b for a, b in _BRACKETS.findall(opened))
    stem = plain(text)
    unit = "%" if "%" in text else "deg" if "°" in text else _letters(note)

    def name(role: Role, axis: str = "", logarithm: str = "", suffix: str | None = "") -> Name:
        found = unit or suffix or ""
        return Name(text, role, stem, axis, logarithm, _SYNONYMS.get(found, found))

    # ParaView writes the components of an array as "Points:0", "Points:1" and "Points:2".
    if part := re.fullmatch(r"(.+):([012])", text):
        whole = understand(part[1] + "_" + "xyz"[int(part[2])])
        return name(whole.role, whole.axis, whole.logarithm)
    for axis, pattern in _COORDINATES.items():
        if match := pattern.fullmatch(stem):
            geographic = (unit or match["unit"] or "").startswith("deg")
            return name(Role.GEOGRAPHIC if geographic else Role.COORDINATE, axis, "", match["unit"])
    for axis, pattern in _INDICES.items():
        if pattern.fullmatch(stem):
            return name(Role.INDEX, axis)
    if uncertainty := _uncertainty(_BRACKETS.sub("", opened)):
        return Name(text, *uncertainty, unit=_SYNONYMS.get(unit, unit))

    logarithm, rest = _logarithm(stem, note)
    if match := _PERMEABILITY.fullmatch(rest):
        axis = (match["axis"] or match["before"] or "").lower()
        axis = axis[0] if axis[:1] in ("h", "v") else axis.translate(_COMPONENT)
        axis = axis[0] if len(set(axis)) == 1 else axis
        return name(Role.PERMEABILITY, axis, logarithm, match["unit"])
    if logarithm and not rest:
        return name(Role.VALUE, "", logarithm)
    for role, words in _WORDS.items():
        if re.fullmatch(words, rest):
            return name(role, "", logarithm)
    return name(Role.UNKNOWN, "", logarithm)


def _logarithm(stem: str, note: str) -> tuple[str, str]:
    """The kind of logarithm that a name or the note in its brackets states, and the rest."""
    stated = next(
        (kind for kind, words in _LOGARITHMS.items() if re.match(words, _letters(note))), ""
    )
    if re.search(r"base\W*10", note):
        stated = "log10"
    for kind, words in _LOGARITHMS.items():
        for form in (rf"(?:{words})(?:of)?(.*)()", rf"(.+?)(?:{words})(md|m2|ms|)"):
            if stem != "lng" and (match := re.fullmatch(form, stem)):
                return (stated or kind) if kind == "log" else kind, match[1] + match[2]
    return stated, stem


def _uncertainty(text: str) -> tuple[Role, str] | None:
    """For "theta_std" or "var(theta)", the kind of uncertainty and what it is of."""
    text = re.sub(r"±|\+/?-", " std ", text)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[a-zA-Z])(?=(?i:std|sigma))", " ", text)
    words = re.findall(r"[^\W_]+", spaced.lower())
    marks = [word for word in words if word in ("var", "variance") or _DEVIATION.fullmatch(word)]
    subject = "".join(word for word in words if word not in marks and word not in _FILLERS)
    if not marks or (marks == ["var"] and words[-1].isdecimal()):
        return None
    return Role.VARIANCE if {"var", "variance"} & set(marks) else Role.DEVIATION, subject


def heads_a_table(text: str) -> bool:
    """Whether a line with this word in it is more likely a header than a title."""
    name = understand(text)
    if name.role is Role.INDEX:
        return len(name.stem) <= 2
    return name.role in (Role.COORDINATE, Role.GEOGRAPHIC, Role.PERMEABILITY, Role.VALUE)


def listed(names: list[Name]) -> str:
    """Names for a message."""
    return ", ".join(map(str, names[:20])) + ", …" * (len(names) > 20)
