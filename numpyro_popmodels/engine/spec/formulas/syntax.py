"""Read a formula such as `~ sex * time + log(mass) + (1 | nest)`. The text is parsed, and never evaluated.

The operators are R's. The usual libraries for formulas run any Python that they find in one, so none is used.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from ...._errors import InputError, quoted, unknown

FUNCTIONS = ("log", "exp", "sqrt", "scale", "factor", "poly", "bs", "I", "offset")
COMPARISONS = ("==", "!=", "<=", ">=", "<", ">")
_SETTINGS = {"poly": ("degree", 1, 10), "bs": ("df", 3, 30)}  # the second argument: its name and range
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)"
    r"""|(?P<text>'[^']*'|"[^"]*")|(?P<sign>\*\*|[=!<>]=|[-+*/:^(),|=<>]))"""
)
_BINDING = {"|": 1, **dict.fromkeys(COMPARISONS, 2), "+": 3, "-": 3, "*": 4, "/": 4, ":": 5, "^": 7}
_NEGATION = 6
_MOST_TOKENS, _MOST_TERMS, _DEEPEST = 300, 200, 25


@dataclass(frozen=True)
class Node:
    """A `name`, a `number`, a quoted `text`, a `call`, a `sign` with its one or two operands, or `brackets`."""

    kind: str
    text: str
    parts: tuple["Node", ...] = ()

    def __str__(self) -> str:
        if self.kind in ("call", "brackets"):
            return f"{self.text}({','.join(map(str, self.parts))})"
        if self.kind == "sign" and self.parts:
            return self.text.join(map(str, self.parts)) if len(self.parts) > 1 else f"{self.text}{self.parts[0]}"
        return f"'{self.text}'" if self.kind == "text" else self.text

    @property
    def is_comparison(self) -> bool:
        """Whether the node compares its two operands."""
        return self.kind == "sign" and self.text in COMPARISONS

    @property
    def is_offset(self) -> bool:
        """Whether the node is a call of `offset`."""
        return (self.kind, self.text) == ("call", "offset")

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def names(self) -> list[str]:
        """The variables in this node and all below it."""
        return [node.text for node in self.walk() if node.kind == "name"]


Term = tuple[Node, ...]  # the parts of an interaction; none for the intercept


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        terms: The intercept first, and then the other terms by their order.
        random: The variables that have random effects.
        offsets: What is added to the linear predictor as it stands, with no coefficient.
    """

    text: str
    terms: tuple[Term, ...]
    random: tuple[str, ...]
    offsets: Term = ()

    @property
    def fixed_names(self) -> list[str]:
        """The variables of the formula's fixed effects and offsets."""
        return list(dict.fromkeys(name for term in (*self.terms, self.offsets) for part in term for name in part.names))

    @property
    def names(self) -> list[str]:
        """All the formula's variables."""
        return list(dict.fromkeys([*self.fixed_names, *self.random]))

    @property
    def factors(self) -> set[str]:
        """The variables that the formula takes as factors, whatever they hold."""
        calls = [part for term in self.terms for part in term if part.kind == "call" and part.text == "factor"]
        return {name for call in calls for name in call.names} | set(self.random)

    def has_term(self, name: str) -> bool:
        """Whether a variable is a term by itself."""
        return (Node("name", name),) in self.terms

    def without(self, name: str) -> "Formula":
        """The formula with that term left out."""
        return replace(self, terms=tuple(term for term in self.terms if term != (Node("name", name),)))


class _Fault(Exception):
    """What is wrong with a formula, as the end of a sentence."""


def is_formula(value: object) -> bool:
    """Whether an option's value is a formula, and not a word such as `constant`."""
    return isinstance(value, str) and "~" in value


def joined_formulas(*texts: str) -> str:
    """One formula with the terms of several: what stands between each one's outermost plus signs, once."""
    summands: list[str] = []
    for text in texts:
        depth, start, right = 0, 0, parse(text).text.partition("~")[2] + " +"
        for token in _TOKEN.finditer(right):
            depth += (token["sign"] == "(") - (token["sign"] == ")")
            if token["sign"] == "+" and not depth:
                summands.append(right[start : token.start("sign")].strip())
                start = token.end()
    return "~ " + (" + ".join(each for each in dict.fromkeys(summands) if each != "1") or "1")


@lru_cache(maxsize=256)
def parse(text: str) -> Formula:
    """Read a formula, or refuse it with the cause."""
    try:
        left, tilde, right = text.partition("~")
        if left.strip() or not tilde:
            raise _Fault("it must begin with ~")
        tree = _Parser(right).whole()
        random: list[str] = []
        terms = _sum(tree, [()], random)
        offsets = [term for term in terms if any(part.is_offset for part in term)]
        if any(len(term) > 1 for term in offsets):
            raise _Fault("an offset has no coefficient, so it cannot be in an interaction. Add it by itself")
        if not (terms := [term for term in terms if term not in offsets]):
            raise _Fault("it has no term. For a constant rate, write ~ 1")
    except _Fault as fault:
        raise InputError(f"Cannot read the formula {quoted(text)}: {fault}.") from None
    order = list(dict.fromkeys(tree.walk()))
    ordered = [tuple(sorted(term, key=order.index)) for term in sorted(terms, key=len)]
    tidy = re.sub(r"""('[^']*'|"[^"]*")|\s+""", lambda found: found[1] or " ", right.strip())  # quoted texts stay
    return Formula(f"~ {tidy}", tuple(ordered), tuple(dict.fromkeys(random)), tuple(part for (part,) in offsets))


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, text: str) -> None:
        self.tokens: list[Node] = []
        text, place = text.rstrip(), 0
        while place < len(text):
            if not (found := _TOKEN.match(text, place)):
                raise _Fault(f"{quoted(text[place:].lstrip()[0])} has no meaning in one. Put an odd name in backticks")
            if len(self.tokens) == _MOST_TOKENS:
                raise _Fault(f"it has over {_MOST_TOKENS} names and signs. Shorten it")
            kind = str(found.lastgroup)
            spelt = found[kind][1:-1] if kind == "text" else "^" if found[kind] == "**" else found[kind].strip("`")
            self.tokens.append(Node(kind, spelt))
            place = found.end()

    def whole(self) -> Node:
        tree = self._expression(0, 0)
        if self.tokens:
            raise _Fault(f"{quoted(self.tokens[0])} is out of place. Join terms with +")
        return tree

    def _takes(self, sign: str) -> bool:
        taken = self.tokens[:1] == [Node("sign", sign)]
        del self.tokens[: int(taken)]
        return taken

    def _expression(self, least: int, depth: int) -> Node:
        if depth > _DEEPEST:
            raise _Fault("it is nested too deeply. Simplify it")
        left = self._operand(depth)
        while self.tokens and self.tokens[0].kind == "sign" and _BINDING.get(self.tokens[0].text, 0) > least:
            sign = self.tokens.pop(0).text
            right = self._expression(_NEGATION if sign == "^" else _BINDING[sign], depth + 1)
            left = Node("sign", sign, (left, right))
        return left

    def _operand(self, depth: int) -> Node:
        if self._takes("-"):
            return Node("sign", "-", (self._expression(_NEGATION, depth + 1),))
        if self._takes("("):
            return Node("brackets", "", self._closed([self._expression(0, depth + 1)]))
        if not self.tokens or self.tokens[0].kind == "sign":
            where = f"before {quoted(self.tokens[0].text)}" if self.tokens else "at its end"
            raise _Fault(f"a term is missing {where}")
        token = self.tokens.pop(0)
        if token.kind == "number" and not math.isfinite(float(token.text)):
            raise _Fault(f"{quoted(token)} is too large")
        return self._call(token.text, depth) if token.kind == "name" and self._takes("(") else token

    def _call(self, function: str, depth: int) -> Node:
        if function not in FUNCTIONS:
            raise unknown("function in a formula", function, FUNCTIONS)
        parts = [self._expression(0, depth + 1)]
        _check_arithmetic(parts[0], function)
        if not parts[0].names or (function == "factor" and parts[0].kind != "name"):
            raise _Fault(f"{function}() needs a variable")
        if function in _SETTINGS:
            name, low, high = _SETTINGS[function]
            given = self._takes(",")
            if self.tokens[:2] == [Node("name", name), Node("sign", "=")]:
                del self.tokens[:2]
            if not given or not self.tokens or self.tokens[0].text not in map(str, range(low, high + 1)):
                raise _Fault(f"{function}() needs its {name}, from {low} to {high}, as in {function}(mass, {low + 1})")
            parts.append(Node("number", self.tokens.pop(0).text))
        return Node("call", function, self._closed(parts))

    def _closed(self, parts: list[Node]) -> tuple[Node, ...]:
        if not self._takes(")"):
            if self._takes("="):
                raise _Fault("= does not compare. Write ==, as in I(sex == 'F')")
            raise _Fault("a bracket is not closed where it should be")
        return tuple(parts)


def _check_arithmetic(argument: Node, function: str) -> None:
    for node in argument.walk():
        several = node.kind == "call" and node.text in ("factor", "offset", *_SETTINGS)
        if several or (node.kind == "sign" and node.text in ":|"):
            raise _Fault(f"{quoted(node.text)} cannot be used inside {function}(), which takes arithmetic")
        for part in node.parts:
            is_set_against_a_name = node.text in ("==", "!=") and any(each.kind == "name" for each in node.parts)
            if part.kind == "text" and not (node.is_comparison and is_set_against_a_name):
                raise _Fault(f"{part} can only be set against a variable, by == or !=")


Terms = list[frozenset[Node]]


def _sum(node: Node, start: list[tuple[()]] | Terms, random: list[str]) -> Terms:
    """Add what stands between the plus signs to the terms so far, and take out what follows a minus."""
    terms = [frozenset(term) for term in start]
    if node.kind == "sign" and node.text in "+-":
        *before, last = node.parts
        terms = _sum(before[0], terms, random) if before else terms
        if node.text == "+":
            return _sum(last, terms, random)
        dropped = _terms(last)
        return [term for term in terms if term not in dropped]
    if node.kind == "number" and node.text == "0":
        return [term for term in terms if term]
    if node.kind == "brackets" and node.parts[0].kind == "sign" and node.parts[0].text == "|":
        effect, grouping = node.parts[0].parts
        if str(effect) != "1" or grouping.kind != "name":
            raise _Fault(f"{node} is not a random effect that can be fitted. Write (1 | NAME)")
        random.append(grouping.text)
        return terms
    return _distinct([*terms, *_terms(node)])


def _terms(node: Node) -> Terms:
    if node.kind in ("name", "call"):
        return [frozenset([node])]
    if node.kind == "text" or node.is_comparison:
        raise _Fault(f"{node} cannot stand there. Put a comparison inside I(), and an odd name in backticks")
    if node.kind == "number":
        if node.text != "1":
            raise _Fault(f"the number {node} is no term. Put arithmetic inside I()")
        return [frozenset()]
    if node.kind == "brackets":
        random: list[str] = []
        terms = _sum(node.parts[0], [], random) if node.parts[0].text != "|" else []
        if random or not terms:
            raise _Fault(f"{node} cannot stand there. Add a random effect by itself, as + (1 | NAME)")
        return terms
    if node.text not in ("*", ":", "/", "^"):
        raise _Fault(f"{quoted(node)} cannot stand there. Put a random effect in brackets, and arithmetic inside I()")
    left = _terms(node.parts[0])
    if node.text == "^":
        if len(left) == 1 or str(node.parts[1]) not in ("2", "3", "4"):
            raise _Fault(f"^ crosses the terms in a bracket 2 to 4 times. For a power, write I({node})")
        crossed = left
        for _ in range(int(node.parts[1].text) - 1):
            crossed = _distinct([*crossed, *(one | other for one in crossed for other in left)])
        return crossed
    right = _terms(node.parts[1])
    if node.text == "/":
        return _distinct([*left, *(term.union(*left) for term in right)])
    products = [one | other for one in left for other in right]
    return _distinct([*left, *right, *products] if node.text == "*" else products)


def _distinct(terms: Terms) -> Terms:
    if len(terms := list(dict.fromkeys(terms))) > _MOST_TERMS:
        raise _Fault(f"it has over {_MOST_TERMS} terms, too many to fit. Cross fewer variables")
    return terms
