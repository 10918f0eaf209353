"""The usual names of columns, in English, Portuguese and Spanish."""

import re
import unicodedata

_SYNONYMS = {
    "year": "year time yr years t ano anos anio tempo tiempo",
    "count": "count counts n abundance population pop popsize populationsize number numbers estimate "
    "contagem contagens abundancia populacao numero estimativa conteo conteos recuento poblacion censo",
    "se": "se stderr stderror standarderror sd ep erropadrao ee errorestandar errortipico",
    "ch": "ch history histories capturehistory encounterhistory eh historico historia historial "
    "historicodecaptura historicodecapturas historiadecaptura historialdecaptura historialdecapturas",
    "freq": "freq frequency count n number animals frequencia frecuencia contagem conteo numero animais "
    "quantidade cantidad quantity",
    "id": "id animal individual tag mark ring band animalid tagid individualid individuo marca anilha anillo",
    "occasion": "occasion occ session visit survey ocasiao ocasion sessao sesion campanha",
    "date": "date year time day data fecha ano dia",
    "region": "region site patch plot regiao sitio local parcela",
    "position": "position pos x distance location posicao posicion distancia",
    "removed": "removed lost loss dead removido removidos morto muerto",
    "seen": "seen sighted identified sightings vistos avistados identificados",
    "resighted": (
        "resighted resightings resights recaptured recaptures reavistados reavistamentos recapturados recapturas"
    ),
    "marked": "marked known catalogue catalog marcados conhecidos conocidos catalogados",
    "catch": "catch landings landing yield removals harvest captura desembarque",
    "effort": "effort f e esforco esfuerzo",
    "period": "period day week month pass run haul time year sample occasion periodo dia semana mes passada pasada "
    "ano tempo tiempo",
    "duration": "duration d duracao duracion",
    "season": "season s temporada safra",
    "none": "",
    "group": "group sex gender species age stage grupo sexo especie idade edad",
}
SYNONYMS = {role: tuple(names.split()) for role, names in _SYNONYMS.items()}
KNOWN = frozenset(name for names in SYNONYMS.values() for name in names if len(name) > 1)  # F or N may be data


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
