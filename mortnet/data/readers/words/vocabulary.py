"""The words of European statistical offices for sexes, totals, columns and measures.

Each is written with its accents, and is also known without them, or with them lost to a wrong encoding.
"""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import TypeVar

_UNACCENTED = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "đ": "d"})
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue"})
#: The Unicode replacement character, as it appears when its UTF-8 bytes are read as Latin-1.
LOST_LETTER = "ï¿½"
#: A footnote's mark after a label, as in 2021*, 85+ (1), Males², Total [note 3], 2020 a).
FOOTNOTE = (
    r"(?: ?(?:[*†‡¹²³\u2070\u2074-\u2079\u207d\u207e]|\((?:[a-z]|\d\d?)\)|\[(?:note )?\w\w?\])"
    r"| (?:\d\d?|[a-z])\))"
)
_FOOTNOTES = re.compile(rf"(?<=\S){FOOTNOTE}+$", re.IGNORECASE)
_LONGEST_LABEL = 200


_Result = TypeVar("_Result")
_LONGEST_MEMOISED = 2000


def memoised(function: Callable[[str], _Result]) -> Callable[[str], _Result]:
    """Cache a function of a short text, since each population of a table has the same labels and headers.

    The result must be immutable. A long text is not cached, so that no large file stays in memory.
    """
    cached = lru_cache(maxsize=4096)(function)

    @wraps(function)
    def call(text: str) -> _Result:
        return cached(text) if len(text) <= _LONGEST_MEMOISED else function(text)

    return call


def plain(name: object) -> str:
    """Return a header or label without case, spaces or punctuation."""
    return _plain(str(name))


@memoised
def _plain(text: str) -> str:
    return re.sub(r"[\W_]+", "", text).casefold()


@memoised
def folded(text: str) -> str:
    """Return a text in lower case, without accents, and without what a wrong encoding left of them."""
    text = text.replace(LOST_LETTER, "").replace("\ufffd", "")
    letters = unicodedata.normalize("NFKD", text).casefold().translate(_UNACCENTED)
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


@memoised
def unmarked(label: str) -> str:
    """Return a label without its footnote marks."""
    label = label.strip()
    return _FOOTNOTES.sub("", label) if len(label) <= _LONGEST_LABEL else label


@lru_cache(maxsize=4096)
def key(label: str) -> str:
    """Return the normalised form by which a label is looked up."""
    return plain(folded(unmarked(label)))


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))


def spellings(words: str) -> frozenset[str]:
    """Return the keys of words that are separated by blanks. An underscore joins the words of a phrase."""
    found = set()
    for word in words.split():
        found |= {key(word), key(word.translate(_UMLAUTS))}
        if len(damaged := plain(word.encode("ascii", "ignore").decode())) > 3:
            found.add(damaged)
    return frozenset(found)


#: Words that name a sex wherever they stand.
SEX_WORDS = {
    "female": spellings(
        "female females woman women girls weiblich weibliche weibliches frauen femme femmes féminin mujer "
        "mujeres femmine donne mulher mulheres feminino vrouw vrouwen kvinnor kvinder kvinner naiset kobiety "
        "ženy женщины"
    ),
    "male": spellings(
        "male males man men boys männlich männliche männliches männer homme hommes masculin hombre hombres "
        "varones maschi uomini homem homens masculino mannen män mænd menn miehet mężczyźni muži "
        "мужчины"
    ),
    "total": spellings("persons both unisex beide ambos"),
}
TOTALS = spellings(
    "total totals all sum insgesamt gesamt zusammen ensemble tous totale totaal totalt samtliga i_alt "
    "yhteensä ogółem razem celkem всего"
)
UNKNOWN = spellings(
    "unknown unk not_stated ns unspecified not_specified unbekannt ohne_angabe inconnu inconnue desconocido "
    "desconocida no_consta sconosciuto non_indicato ignorado ignorada onbekend okänd uoplyst uoppgitt "
    "tuntematon nieznany nieustalony nezjištěno"
)
AGE_WORDS = spellings(
    "age ages alter altersjahr altersjahre altersgruppe altersgruppen altersklasse altersklassen lebensalter "
    "âge âges edad edades età idade idades leeftijd leeftijden ålder åldrar alder ikä wiek věk "
    "возраст"
)
YEAR_HEADERS = spellings(
    "time time_period ref_date reference_year reference_period year_of_death death_year year_of_registration "
    "registration_year jahr jahre berichtsjahr sterbejahr kalenderjahr zeit stichtag année années "
    "période año "
    "anno ano periodo jaar perioden år tid vuosi rok год"
)
SEX_HEADERS = spellings("geschlecht sexe sexo sesso geslacht kön køn kjønn sukupuoli płeć pohlaví пол")
CAUSE_HEADERS = spellings(
    "icd10 underlying_cause underlying_cause_of_death todesursache todesursachen cause_de_décès "
    "causes_de_décès causa causa_de_muerte causa_di_morte causa_de_morte doodsoorzaak doodsoorzaken "
    "dödsorsak "
    "dødsårsag dødsårsak kuolemansyy przyczyna_zgonu"
)
#: The headers over numbers whose meaning is stated elsewhere.
VALUE_HEADERS = spellings(
    "value values obs_value val number count wert anzahl valeur nombre valor número valore osservazione "
    "waarde aantal värde antal indhold antall arvo wartość hodnota"
)
#: The headers over labels that say what each row's number is.
MEASURE_HEADERS = spellings(
    "measure measures indicator indicators characteristics element statistic contents metric kennzahl "
    "indicateur indicador indicatore tabellinnehåll statistikkvariabel tiedot"
)
UNIT_HEADERS = spellings("unit units uom unit_of_measure unit_measure scalar_factor einheit unité unidad")
#: The headers of places, in the order in which they are trusted to name a population.
PLACE_HEADERS = (
    "country", "countrycode", "countryname", "popname", "location", "region", "state", "geo", "locationname",
    "geography", "refarea", "countryorarea", "land", "pays", "pais",
)  # fmt: skip

#: The words for each measure. The order matters, since "death rates per 1,000 population" are rates.
MEASURE_WORDS = {
    "qx": spellings(
        "prob probs probability probabilities qx nqx sterbewahrscheinlichkeit sterbewahrscheinlichkeiten "
        "probabilité probabilités quotient quotients probabilidad probabilità probabilidade sterftekans "
        "sterftekansen dödsrisk dödsrisker dødshyppighed dødssannsynlighet kuolemanvaara"
    ),
    "rate": spellings(
        "rate rates mx nmx sterberate sterberaten sterbeziffer sterbeziffern taux tasa tasas tasso tassi "
        "taxa taxas sterftecijfer dödstal"
    ),
    "exposure": spellings(
        "pop pops population populations exposure exposures person ex ext bevölkerung bevölkerungsstand "
        "einwohner población popolazione população bevolking folkmängd medelfolkmängd befolkning folketal "
        "folkemengde väestö väkiluku ludność obyvatel obyvatelstvo население"
    ),
    "deaths": spellings(
        "death deaths dx dxt gestorbene sterbefälle todesfälle décès defunciones fallecidos decessi morti "
        "mortes muertes "
        "óbitos overledenen sterfgevallen döda dödsfall døde dødsfald kuolleet zgony zemřelí "
        "умершие"
    ),
}
#: The words for the l(x) of a life table.
SURVIVORS = spellings(
    "survivors surviving überlebende survivants supervivientes sopravviventi sobreviventes levenden "
    "kvarlevande overlevende"
)
