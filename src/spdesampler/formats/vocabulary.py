"""The keywords of ECLIPSE and OPM Flow that we know, by their form and by what they do."""

from __future__ import annotations

from ..errors import InputError
from .records import Keyword


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


ALIASES = {"PERMI": "PERMX", "PERMJ": "PERMY", "PERMK": "PERMZ"}
"""Other simulators' names, which modelling tools also export."""

# Marks that the readers put among the keywords. No file can spell them.
NEXT_FILE = "(next file)"
UNREAD = "(unread)"
FROM_BLOCKS = "(from blocks)"
MULTIPLIERS_LOST = "(multipliers lost)"

LATER_SECTIONS = _names("PROPS REGIONS SOLUTION")
SECTIONS = _names("RUNSPEC GRID EDIT") | LATER_SECTIONS
MULTIPLIERS = tuple(f"MULT{axis}{side}" for axis in "XYZ" for side in ("-", ""))
"""For the sides I−, I+, J−, J+, K−, K+."""
ROCK = _names("PERMX PERMY PERMZ PORO NTG ACTNUM MULTPV MINPVV PORV") | set(MULTIPLIERS)
GEOMETRY = _names("COORD ZCORN DX DY DZ TOPS DXV DYV DZV DEPTHZ")
REGION_SETS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}

BOX_EDITS = _names("ADD COPY EQUALS MAXVALUE MINVALUE MULTIPLY OPERATE COPYBOX")
REGION_EDITS = _names("ADDREG COPYREG EQUALREG MULTIREG OPERATER")
EDITS = BOX_EDITS | REGION_EDITS

# By the number of their records: none, one, or any number up to an empty one.
FLAGS = SECTIONS | _names(
    "ECHO NOECHO ENDBOX ENDSKIP INIT METRIC FIELD LAB PVT-M NEWTRAN OLDTRAN OLDTRANR NONNC NOGGF "
    "PINCHOUT"
)
SINGLE = (ROCK | GEOMETRY | set(REGION_SETS.values())) | _names(
    "SPECGRID DIMENS BOX PINCH MINPV MINPORV GRIDUNIT MAPUNITS MAPAXES FILEUNIT GDORIENT GRIDOPTS "
    "NUMRES JFUNC JFUNCR"
)
LISTS = EDITS | _names("FAULTS MULTFLT MULTREGT MULTREGP NNC EDITNNC EDITNNCR PATHS THPRESFT")
REPORTS = _names("RPTGRID RPTGRIDL RPTINIT RPTISOL RPTPROPS RPTREGS RPTSOL RPTRST OUTSOL")
"""Their one record lists the names of arrays."""
NAME_A_FILE = _names("INCLUDE GDFILE IMPORT")
KNOWN = SINGLE | LISTS | NAME_A_FILE | {"RPTGRID", *ALIASES}

CHANGE_THE_FLOW = _names(
    "NTG MULTFLT MULTREGT NNC EDITNNC EDITNNCR AQUNUM AQUCON AQUNNC AQUANCON COARSEN DUALPORO "
    "DUALPERM HMMULTX HMMULTY HMMULTZ HMMULTFT HMMLTXY HMMLTPX HMMLTPY HMMLTPZ HMMLTPXY PINCHXY "
    "PINCHREG THPRESFT BC BCCON ISOLNUM FLUXREG USEFLUX TRANR TRANTHT MULTR MULTR- MULTTHT "
    "MULTTHT- RADIAL SPIDER MINNNCT CONDFLT VE"
)
WITHOUT_EFFECT = _names(
    "COORDSYS GRIDFILE MESSAGES MESSAGE NOWARN WARN DEBUG EXTRAPMS FORMFEED COLUMNS TITLE DEPTH "
    "PINCHNUM PERMAVE PERMFACT MULTREAL MULTREGD MULTREGH DUMPFLUX FLUXTYPE SOLVDIRS "
    "SOLVNUM RESVNUM PETGRID HEATCR HEATCRT THCONR THCONSF THCROCK THCOIL THCGAS THCWATER DISPERC "
    "DIFFMX DIFFMY DIFFMZ DIFFMX- DIFFMY- DIFFMZ- DIFFX DIFFY DIFFZ SIGMA SIGMAV SIGMAGD SIGMAGDV "
    "DZMTRX DZMTRXV DPNUM NODPPM ROCKFRAC YMODULE PRATIO BIOTCOEF POELCOEF THELCOEF THERMEXR "
    "TOLCRIT MPFANUM MPFNNC EXCEL SATNUM PVTNUM EQLNUM FIPNUM IMBNUM ROCKNUM SWATINIT"
)
"""In the GRID and EDIT sections, these leave the steady flow of one phase as it is."""
UNDERSTOOD = KNOWN | FLAGS | REPORTS | CHANGE_THE_FLOW | WITHOUT_EFFECT

REFUSED = {
    **dict.fromkeys(
        _names("CARFIN RADFIN RADFIN4 REFINE EXTFIN AMALGAM AUTOREF"), "local grid refinement"
    ),
    **dict.fromkeys(_names("ADDZCORN EQLZCORN"), "an edit of the corners"),
    "DPGRID": "a second grid of fracture cells",
    "PEBI": "an unstructured grid",
    "PYINPUT": "a program that edits the deck",
}
RADIAL_SIZES = _names("INRAD OUTRAD DR DRV DTHETA DTHETAV")


def refusal(keyword: Keyword, what: str | None = None) -> InputError:
    return keyword.error(
        f"{keyword.name} ({what or REFUSED[keyword.name]}) is not supported. Export the final "
        "global grid, in Cartesian coordinates, and its properties as plain GRDECL."
    )
