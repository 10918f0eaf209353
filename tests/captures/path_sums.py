"""Likelihoods by brute force: a sum over every path of states that an animal could take, or every day of a failure."""

import itertools
from functools import reduce

import numpy as np


def matrix(given, value):
    """One of a pattern's products of matrices, with `value(name)` in each named cell."""
    matrices = given if isinstance(given[0], list) else [[given] if isinstance(given, str) else given]

    def filled(row):
        cells = [0.0 if cell == "*" else value(cell) if cell[0].isalpha() else float(cell) for cell in row.split()]
        return [1 - sum(cells) if text == "*" else cell for text, cell in zip(row.split(), cells)]

    return reduce(np.matmul, (np.array([filled(row) for row in each], float) for each in matrices))


def pattern_chance(pattern, history, value, is_lost=False):
    """The chance of a list of events given its first capture. `value(name, t)` is a name's value on occasion t."""

    def at(part, t):
        return matrix(pattern[part], lambda name: value(name, t))

    seen = [t for t, event in enumerate(history) if event not in "0."]
    times = range(seen[0], seen[-1] + 1 if is_lost else len(history))
    events = {t: None if history[t] == "." else pattern["events"].index(history[t]) for t in times}
    emission, moves = {t: at("emission", t) for t in times}, {t: at("transition", t) for t in times[:-1]}
    caught = emission[times[0]][:, 1:].sum(1)
    opening = at("initial", times[0])[0] / np.where(caught > 0, caught, 1)
    total = 0.0
    for path in itertools.product(range(len(pattern["states"])), repeat=len(times)):
        chance = opening[path[0]]
        for t, state, later in zip(times, path, [*path[1:], None]):
            chance *= 1.0 if events[t] is None else emission[t][state, events[t]]
            chance *= 1.0 if later is None else moves[t][state, later]
        total += chance
    return total


def pattern_logs(pattern, histories, value, lost=None):
    """The log-probability of each history. `value(name, t, row)` is a name's value for the history in that row."""
    lost = np.zeros(len(histories), bool) if lost is None else lost
    return np.log(
        [
            pattern_chance(
                pattern, text.split(",") if "," in text else text, lambda n, t, row=row: value(n, t, row), gone
            )
            for row, (text, gone) in enumerate(zip(histories, lost))
        ]
    )


def nest_logs(table, survival):
    """The log-probability of each nest's record. `survival(nest, day)` is its chance from that day to the next."""
    logs = []
    for nest in table.itertuples():
        lived = [survival(nest, day) for day in range(nest.FirstFound, nest.LastPresent)]
        last = [survival(nest, day) for day in range(nest.LastPresent, nest.LastChecked)]
        failing = sum(np.prod(last[:day]) * (1 - last[day]) for day in range(len(last)))
        logs.append(np.log(np.prod(lived) * (failing if nest.Fate else 1.0)))
    return np.array(logs)
