"""The flat files of Destatis's GENESIS, whose columns are numbered and say in their cells what they hold."""

import re
from dataclasses import replace

from mortnet.data.readers.table import Table

_VARIABLE = re.compile(r"(\d+)(?:merkmal|variable)label")


def with_named_columns(table: Table) -> Table:
    """Give the numbered columns their names.

    `2_Auspraegung_Label` becomes `Geschlecht`, and `BEV002__Gestorbene__Anzahl` `Gestorbene (Anzahl)`.
    """
    header = list(table.header)
    names = table.names
    for at, name in enumerate(names):
        if variable := _VARIABLE.fullmatch(name):
            label_columns = {f"{variable[1]}auspraegunglabel", f"{variable[1]}variableattributelabel"}
            for labels in label_columns & set(names):
                header[names.index(labels)] = str(table.cells[at].iloc[0])
        elif value := re.fullmatch(r"\w+?__(\w+?)__(.+)", header[at]):
            header[at] = "" if value[2] == "q" else f"{value[1]} ({value[2]})".replace("_", " ")
        elif name == "valueunit":
            header[at] = "unit"
        elif name.endswith("code"):
            header[at] = ""
    return replace(table, header=tuple(header))
