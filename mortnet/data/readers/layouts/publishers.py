"""Each publisher's layout. To add one, describe it here.

The tables of ONS, SSA, Statistik Austria and of the offices that use PxWeb need no description.
"""

from collections.abc import Callable, Sequence

from mortnet.data.readers.layouts import destatis, hcd, hmd, who_estimates, who_portal, wonder
from mortnet.data.readers.layouts.layout import TIDY, WIDE, Layout
from mortnet.data.readers.records import Records
from mortnet.data.readers.table import Table
from mortnet.notices import Notice

#: WHO's bulk files are read together, and their causes grouped as they are read.
WHO_BULK = Layout("who_bulk", headers=[("country", "year", "sex", "frmat")], as_it_stands=True)

HCD = Layout("hcd", headers=[("year", "sex", "agf", r"[dem]\d+p?")], as_it_stands=True)

HMD = Layout(
    "hmd",
    headers=[("year", "age", "female", "male"), ("year", "age", "lx", "mx|qx")],
)

WONDER = Layout(
    "wonder",
    # Each variable that the query grouped by has a label and a code.
    headers=[("deaths", r"\w*yearage\w*code"), ("deaths", "notes", "cruderate", r"\w+code")],
    as_it_stands=True,
)

WHO_PORTAL = Layout(
    "who_portal",
    headers=[("year", "agegroupcode", "agegroup", "number|population")],
    columns={
        "age": ["agegroup"],
        "cause": ["indicatorname"],
        "deaths": ["number"],
        "rate": ["deathrateper100000population"],
    },
    per=100_000,
)

WHO_ESTIMATES = Layout(
    "who_estimates",
    title="^Global Health Estimates",
    sex="total",
)

WHO_OBSERVATORY = Layout(
    "who_observatory",
    headers=[("indicator", "location", "period", "dim1", "dim2", "factvaluenumeric")],
    columns={
        "sex": ["dim1"],
        "age": ["dim2"],
        "value": ["factvaluenumeric"],
        "place": ["spatialdimvaluecode"],
    },
)

# The top level of its tree of causes.
_EUROSTAT_CHAPTERS = {
    "A-R_V-Y": "all", "A_B": "A00-B99", "C00-D48": "C00-D48", "D50-D89": "D50-D89", "E": "E00-E90",
    "F": "F00-F99", "G_H": "G00-H95", "I": "I00-I99", "J": "J00-J99", "K": "K00-K93", "L": "L00-L99",
    "M": "M00-M99", "N": "N00-N99", "O": "O00-O99", "P": "P00-P96", "Q": "Q00-Q99", "R": "R00-R99",
    "V01-Y89": "V01-Y89", "U071": "U07.1", "U072": "U07.2", "U_COV19_OTH": "other COVID-19",
}  # fmt: skip
EUROSTAT = Layout(
    "eurostat",
    headers=[("geo", "age", "sex", "unit|indicde"), ("geo", "age", "timeperiod", "obsvalue")],
    title=r"\[(?:demo|hlth)_\w+\]|\\time(?:_period)?$",
    columns={
        "year": ["timeperiod", "time"],
        "age": ["age"],
        "sex": ["sex"],
        "cause": ["icd10"],
        "value": ["obsvalue", "values"],
        "measure": ["indicde"],
        "place": ["geopoliticalentityreporting"],
    },
    where={
        "unit": ["NR"],
        "resid": ["TOT_RESID"],
        "freq": ["A"],
        "agedef": ["COMPLET"],
        "icd10": ["|".join(_EUROSTAT_CHAPTERS)],
    },
    labels={
        "indicde": {"DEATHRATE": "mx", "PROBDEATH": "qx"},
        "icd10": _EUROSTAT_CHAPTERS,
        "unit": {"RT": "rate per 100,000", "THS": "thousands"},
    },
    names={"demo_(r_)?magec": "deaths", "demo_(r_)?(d2|p)jan": "population"},
    population_at="start",
    padded=True,
    of_all_countries=True,
)

#: SDMX is written by the OECD and others, perhaps with each column of codes followed by one of their names.
SDMX = Layout(
    "sdmx",
    headers=[("age", "timeperiod", "obsvalue", "refarea")],
    columns={"year": ["timeperiod"], "age": ["age"], "sex": ["sex"], "place": ["referencearea"]},
)

_PROJECTIONS = Notice(
    "projections",
    "the UN's files may go on into its projections",
    "data.years keeps the years that were estimated",
)
WPP = Layout(
    "wpp",
    headers=[("locid", "location", "variant", "time", "agegrp"), ("variant", "regionsubregioncountryorarea")],
    columns={
        "year": ["time", "year", "period", "referencedateasof1july"],
        "age": ["agegrp", "age", "agex"],
        "place": [
            "regionsubregioncountryorarea", "locid", "locationcode", "iso3code", "iso2code", "iso3alphacode",
            "iso2alphacode",
        ],
    },
    where={"variant": ["Estimates", "Medium"]},
    names={"1January": "population on 1 January"},
    counts_in=1000,
    sheet="Estimates",
    of_all_countries=True,
    note=_PROJECTIONS,
)  # fmt: skip

WPP_PACKAGE = Layout(
    "wpp_package",
    headers=[("countrycode", "name|country", "age", r"\d{4}(\d{4})?|(mx|pop)[mfb]")],
    columns={"place": ["name"]},
    names={
        "(?-i:(?<![a-z])(mx|pop)M)": "male",
        "(?-i:(?<![a-z])(mx|pop)F)": "female",
        "(?-i:(?<![a-z])(mx|pop)B)": "both sexes",
        r"(?-i:pop[MF]\.)": "population at the start of the year (thousands)",
    },
    note=_PROJECTIONS,
)

GBD = Layout(
    "gbd",
    headers=[("measure(name)?", "metric(name)?", "age(group)?(name)?", "year(id)?", "val(ue)?")],
    columns={
        "year": ["year", "yearid"],
        "age": ["agename", "agegroupname", "age"],
        "sex": ["sexname", "sex"],
        "cause": ["causename", "cause"],
        "measure": ["metricname", "metric"],
    },
    where={"measure": ["Deaths"], "measurename": ["Deaths"]},
    required=["measure", "measurename"],
    labels={"age": {"Age-standardized": None}},
    per=100_000,
    of_all_countries=True,
)

DESTATIS = Layout(
    "destatis",
    headers=[("statistikcode|statisticscode", "zeit|time", "1merkmallabel|1variablelabel")],
    title=r"^(?:GENESIS-)?Tab(?:el)?le: ?\d{5}-",
    columns={"year": ["zeit", "time"], "measure": ["valuevariablelabel"]},
    sex="total",
    missing=["x", "/"],
)

STATCAN = Layout(
    "statcan",
    headers=[("refdate", "geo", "dguid", "value")],
    title=r"^Table: \d\d-\d\d-\d{4}",
    labels={"age": {"Median age": None, "Average age": None}},
    missing=["x", "f"],
)

#: The publishers' layouts, in the order in which they are tried.
PUBLISHERS = (
    WHO_BULK, HCD, WHO_PORTAL, WONDER, WHO_ESTIMATES, WHO_OBSERVATORY, EUROSTAT, SDMX, WPP, WPP_PACKAGE,
    GBD, DESTATIS, STATCAN, HMD,
)  # fmt: skip
LAYOUTS = {layout.name: layout for layout in (TIDY, WIDE, *PUBLISHERS)}


# Code for what no description covers, by the name of the layout.
#: These steps change a table before the general reader sees it.
PREPROCESSORS: dict[str, Callable[[Table], Table]] = {
    WHO_ESTIMATES.name: who_estimates.with_cause_groups,
    DESTATIS.name: destatis.with_named_columns,
}
#: These steps change the records that the general reader returns.
POSTPROCESSORS: dict[str, Callable[[Records], Records]] = {WHO_PORTAL.name: who_portal.checked_for_overlap}
#: These readers take the place of the general one.
READERS: dict[str, Callable[[Table, str | None, str], Records]] = {
    HCD.name: hcd.read_hcd,
    HMD.name: hmd.read_hmd,
    WONDER.name: wonder.read_wonder,
}


def recognised(header: Sequence[str], title: str = "") -> Layout | None:
    return next((each for each in PUBLISHERS if each.has_header(header) or each.has_title(title)), None)
