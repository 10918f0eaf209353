"""Arithmetic on the rows of a summary, such as `life=-1/log(phi)`. The text is parsed, and never evaluated as code."""

import ast
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, listing, quoted, unknown

MAX_LENGTH, MAX_EXPRESSIONS = 1000, 100
_MAX_TOKENS = 200
_DEFINITION = re.compile(r"\s*([^\W\d]\w{0,39})\s*=(?!=)(.*)", re.DOTALL)
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<function>[^\W\d]\w*)\s*(?=\()"
    r"|(?P<row>(?:`[^`]+`|[^\W\d]\w*)(?:\[(?:[^\[\]]|\[[^\[\]]*\])*\])?)|(?P<sign>\*\*|[-+*/^()]))"
)
_OPERATIONS: dict[type, Callable[..., np.ndarray]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_OF_EACH: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "logit": lambda chance: np.log(chance / (1 - chance)),
    "expit": lambda logit: 1 / (1 + np.exp(-logit)),
}
_OVER_ROWS: dict[str, Callable[..., np.ndarray]] = {
    "sum": np.sum,
    "mean": np.mean,
    "prod": np.prod,
    "min": np.min,
    "max": np.max,
}
FUNCTIONS = (*_OF_EACH, *_OVER_ROWS)


class Rows(NamedTuple):
    """Values at some points, (points, rows); and what stands in each row's brackets, unless there is one number."""

    values: np.ndarray
    indices: tuple[str, ...] = ()


class Expression(NamedTuple):
    """A named expression. In its `tree`, a name such as `x3` stands for the fourth of its `tokens`."""

    name: str
    text: str
    tree: ast.expr
    tokens: tuple[str, ...]

    def at(self, rows_named: Callable[[str], Rows]) -> Rows:
        """Work it out, given the values of the rows that a name means."""

        def value(node: ast.expr) -> Rows:
            match node:
                case ast.Name(id=place):
                    token = self.tokens[int(place[1:])]
                    return Rows(np.full((1, 1), float(token))) if token[0] in "0123456789." else rows_named(token)
                case ast.Call(func=ast.Name(id=function), args=[argument]):
                    values, indices = value(argument)
                    if function in _OF_EACH:
                        return Rows(_OF_EACH[function](values), indices)
                    return Rows(_OVER_ROWS[function](values, axis=1, keepdims=True))
                case ast.UnaryOp(op=sign, operand=operand):
                    values, indices = value(operand)
                    return Rows(_OPERATIONS[type(sign)](values), indices)
                case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATIONS:
                    first, second = value(left), value(right)
                    return self._joined(_OPERATIONS[type(sign)], first, second)
            raise _not_arithmetic(self.text)

        with np.errstate(all="ignore"):
            return value(self.tree)

    def _joined(self, operation: Callable[..., np.ndarray], first: Rows, second: Rows) -> Rows:
        if first.indices and second.indices and first.indices != second.indices:
            raise InputError(
                f"In {quoted(self.text)}, one side has the rows {listing(map(quoted, first.indices), 3)} and the other "
                f"{listing(map(quoted, second.indices), 3)}. Name single rows, as in phi[2], or take a mean()."
            )
        return Rows(operation(first.values, second.values), first.indices or second.indices)


def _not_arithmetic(text: str) -> InputError:
    return InputError(
        f"{quoted(text)} is not arithmetic. Use the summary's rows, numbers, + - * / ^, brackets, and functions of one "
        f"argument: {listing(FUNCTIONS)}."
    )


def parse_expression(definition: str) -> Expression:
    """Check the form of `NAME=ARITHMETIC`. Whether its rows exist is found when it is worked out."""
    if len(definition) > MAX_LENGTH:
        raise InputError(f"An expression is over the limit of {MAX_LENGTH:,} characters. Derive it in steps.")
    if not (named := _DEFINITION.fullmatch(definition)):
        raise InputError(f"{quoted(definition)} has no name. Write NAME=EXPRESSION, as in life=-1/log(phi).")
    text, place, tokens, words = " ".join(named[2].split()), 0, list[str](), list[str]()
    while place < len(text):
        if not (token := _TOKEN.match(text, place)):
            raise _not_arithmetic(text)
        place, kind = token.end(), str(token.lastgroup)
        if kind == "function" and token[kind] not in FUNCTIONS:
            raise unknown("function", token[kind], FUNCTIONS)
        words.append(token[kind].replace("^", "**") if kind in ("function", "sign") else f"x{len(tokens)}")
        tokens.append(token[kind])
    if len(tokens) > _MAX_TOKENS:
        raise InputError(f"{quoted(text)} has over {_MAX_TOKENS} parts. Derive it in steps.")
    try:
        tree = ast.parse(" ".join(words), mode="eval").body
    except SyntaxError:
        raise _not_arithmetic(text) from None
    if any(isinstance(node, ast.Call) and getattr(node.func, "id", "") not in FUNCTIONS for node in ast.walk(tree)):
        raise _not_arithmetic(text)
    return Expression(named[1], text, tree, tuple(tokens))
