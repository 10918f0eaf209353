"""The usual names of columns, in English, Portuguese and Spanish."""

import functools
import re
import unicodedata

_SYNONYMS = {
    "year": "year yr years ano anos anio",
    "time": "time t tempo tiempo",
    "month": "month mon mo mth mes",
    "day": "day dy dia",
    "day_of_year": "doy dayofyear julian julianday jday",
    "week": "week wk semana",
    "date": "date dates datetime timestamp data fecha",
    "count": "count counts n abundance population pop popsize populationsize number numbers estimate "
    "contagem contagens abundancia populacao numero estimativa conteo conteos recuento poblacion censo",
    "se": "se stderr stderror standarderror sd ep erropadrao ee errorestandar errortipico",
    "ch": "ch history histories capturehistory encounterhistory eh historico historia historial "
    "historicodecaptura historicodecapturas historiadecaptura historialdecaptura historialdecapturas",
    "freq": "freq frequency count n number animals frequencia frecuencia contagem conteo numero animais "
    "quantidade cantidad quantity",
    "id": "id animal individual tag mark ring band animalid tagid individualid individuo marca anilha anillo",
    "occasion": "occasion occ visit survey event secondary ocasiao ocasion visita evento",
    "session": "session primary sessao sesion campanha",
    "region": "region site patch plot regiao sitio local parcela",
    "position": "position pos x distance location posicao posicion distancia",
    "removed": "removed lost loss dead removido removidos morto muerto",
    "seen": "seen caught totalcaught totalseen sighted identified sightings vistos avistados identificados",
    "resighted": (
        "resighted resightings resights recaptured recaptures reavistados reavistamentos recapturados recapturas"
    ),
    "marked": "marked known catalogue catalog marcados conhecidos conocidos catalogados",
    "unmarked": "unmarked untagged",
    "newly_marked": "newlymarked newmarks newlytagged newtags",
    "catch": "catch landings landing yield removals harvest captura desembarque",
    "effort": "effort f e esforco esfuerzo",
    "pass": "pass run haul set sweep removal passada pasada",
    "period": "period night week round trip sample periodo noite noche semana",
    "duration": "duration d duracao duracion",
    "season": "season s temporada safra",
    "none": "",
    "group": "group sex gender species age stage grupo sexo especie idade edad",
}
SYNONYMS = {role: tuple(names.split()) for role, names in _SYNONYMS.items()}
# The column names that show a row to be the header. A single letter, such as F or N, may be data.
KNOWN = frozenset(name for names in SYNONYMS.values() for name in names if len(name) > 1)
NUMBERING = ("no", "nr", "num", "number", "numero", "n", "id", "code", "name", "of", "de")  # as in "Trap no."
EFFORT_WORDS = ("effort", "esforco", "esfuerzo")
TIME_SPENT_WORDS = ("hours", "hrs", "horas", "minutes", "mins", "seconds", "secs")
_OF_COVARIATES = {"rain", "rainfall", "precip", "precipitation", "temp", "temperature", "snow", "frost", "wind", "sst"}
_OF_COVARIATES |= {"nao", "enso", "chuva", "lluvia", "temperatura", "weather", "observers", "observer", "price"}
RATE_WORDS = ("per", "por", "rate", "taxa", "tasa", "cpue", "lpue", "index", "indice")


def names_a(column: str, *roles: str) -> bool:
    """Whether a header is a name of one of these roles, alone or as in "Pass no." or "Sampling date"."""
    own = [word for word in words(re.sub(r"[(\[].*", "", column)) if word not in NUMBERING]
    last = own[-1] if 0 < len(own) <= 2 and len(own[-1]) > 1 else None
    return any(simplified(column) in SYNONYMS[role] or last in SYNONYMS[role] for role in roles)


def names_a_covariate(column: str) -> bool:
    """Whether a header has a word for the weather, the observers or a price."""
    return not _OF_COVARIATES.isdisjoint(words(column))


def is_rate(column: str) -> bool:
    """Whether a header names a rate or a running total, as "catch/effort" and "cumulative effort" do."""
    has_word = not {*RATE_WORDS, "cumulative", "cum"}.isdisjoint(words(column.partition("(")[0]))
    return has_word or "/" in column.partition("(")[0] or "perunit" in simplified(column)


def spelling_key(label: str) -> str:
    """What is left of a label without its case, its accents, and any spaces or stops that do not part two digits."""
    if not label.isascii():
        label = "".join(letter for letter in unicodedata.normalize("NFKD", label) if not unicodedata.combining(letter))
    return label.casefold() if label.isalnum() else re.sub(r"(?<![0-9])[ .,_']|[ .,_'](?![0-9])", "", label.casefold())


@functools.lru_cache(maxsize=8192)
def simplified(name: str) -> str:
    """Reduce a header to plain lower-case letters and digits, without a unit in brackets."""
    bare = re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", name) or name
    return "".join(letter for letter in unicodedata.normalize("NFKD", bare.casefold()) if letter.isalnum())


def words(name: str) -> list[str]:
    """Split a header into plain lower-case words, at signs, at digits and where lower case turns to upper."""
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+|\d+", re.sub("(?<=[a-z])(?=[A-Z])", " ", plain).casefold())


def natural_order(label: str) -> list[tuple[int, str]]:
    """Sort key that puts site2 before site10."""
    parts = re.split(r"([0-9]{1,18})", label.casefold())
    return [(int(part), "") if i % 2 else (-1, part) for i, part in enumerate(parts)] + [(-1, label)]
