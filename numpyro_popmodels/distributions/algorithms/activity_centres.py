"""The likelihood of detections on a plane, with each animal's activity centre summed over the cells of a mask.

A trap with effort u, at distance d from an animal's centre, has the hazard u h(d). With H the sum of those over the
traps on one occasion, the log-probability of a history, given the centre, is −ΣH over the occasions, and for each
detection

    count: log uh        proximity: log (e^uh − 1)        multi: log uh + log ((e^H − 1)/H)

A half-normal hazard is a product of one in x and one in y, so H over a whole grid is a small matrix product. For
`count` and `multi`, so is each history's sum over the grid. Otherwise that sum takes only a *window* of cells, since
an animal's centre cannot be far from its detections.

The functions take JAX arrays in a model, and NumPy ones for one draw of a finished fit.
"""

from typing import Literal, NamedTuple

import numpy as np

from ...engine.lazy import Array, jax
from ...engine.modelling.arrays import namespace, recurrence, run_sums, shifted
from ...engine.modelling.polynomials import polynomial_up_to

Detector = Literal["proximity", "count", "multi"]
Curve = Literal["hazard-half-normal", "half-normal", "hazard-exponential"]
NOWHERE = -1e30  # the log of the area of a cell that is padding


class Rates(NamedTuple):
    """The model's rates, for C latent classes, Z settings of the formulas' variables and K traps; any may be 1.

    Attributes:
        level: (C, Z, K), the height of the detection function, lambda0 or g0; and `sigma` its scale.
        density: (sessions, M), per hectare.
        shares: (C,), of the classes.
        entry: In an open population, (L,) for its L sessions; and `survival` after each, ending in 0.
    """

    level: Array
    sigma: Array
    density: Array
    shares: Array
    entry: Array | None = None
    survival: Array | None = None


class Exposure(NamedTuple):
    """How the hazards add up. A *profile* is a setting with an effort at each trap, and there are J.

    Histories share a *base*, of which there are B, if they differ only in the traps at which they were detected.
    There are Q *populations*: a stratum in a session or, if they are open, in all L.

    Attributes:
        setting: (J,), each profile's setting, and `effort` (J, K) its effort at each trap.
        unseen: (Q, L, J), how much of each profile an animal meets if it is never caught.
        session: (Q,), whose density each population has, and `seen` how many of it were caught.
        met: (B, J), how much of each profile a base meets, from the session of its first capture to that of its last.
        population: (B,), each base's population; `first` and `last` are the sessions of its first and last capture,
            and `released` whether it was let go at the last.
        catching: For traps that compete, (G, J), the profiles of single occasions; `caught` is (B, G).
    """

    setting: Array
    effort: Array
    unseen: Array
    session: Array
    seen: Array
    met: Array
    population: Array
    first: Array
    last: Array
    released: Array
    catching: Array | None
    caught: Array | None


class Returns(NamedTuple):
    """How the hazards of traps change once they have detected an animal. The bases are worked out as if they did not.

    Each of N rows is a trap of one history, with a `setting` that takes the place of the `usual` one.

    Attributes:
        entry: (N,), an entry of that history and trap, in order; and `effort` the trap's effort under that setting.
        capture: For traps that compete, (P,), each of some later captures, in order, once for each `row` that applied
            on its occasion, with that row's effort then, `effort_then`.
        of_capture: (D, 3), each such capture's history, its place in `Exposure.catching`, and its weight of 1 or 0.
    """

    entry: Array
    setting: Array
    usual: Array
    effort: Array
    capture: Array | None = None
    row: Array | None = None
    effort_then: Array | None = None
    of_capture: Array | None = None


class Histories(NamedTuple):
    """R distinct histories, made of E entries, each of some detections that are alike.

    Attributes:
        base: (R,), each history's base, and `counts` its number of animals.
        history: (E,), each entry's history, in order; with its `trap`, `setting`, `effort`, and `times` detected.
        class_logs: (C, R), what a factor that is known for some histories adds to their logs in each class.
    """

    base: Array
    counts: Array
    history: Array
    trap: Array
    setting: Array
    effort: Array
    times: Array
    class_logs: Array | None = None
    returns: Returns | None = None


class Blocks(NamedTuple):
    """The histories in blocks of one size, each with one base.

    Attributes:
        members: (blocks, size), the histories in each block, and `base` (blocks,) the base that they share.
        slot: (R,), each history's place among the members.
        cell: (X × Y,), the cell at each place of the grid, or -1; `x` and `y` are its columns and rows.
        powers: (E, 4), for each entry's trap 1, x, y and x² + y².
    """

    members: Array
    base: Array
    slot: Array
    cell: Array
    x: Array
    y: Array
    powers: Array


class Ground(NamedTuple):
    """The squared distances from the traps to M cells.

    Attributes:
        area: (M,), in hectares.
        across: For a grid of X columns and Y rows, (K, X); `along` is (K, Y), and `place` (M,) indexes (X, Y).
        squares: (K, M), if there are no windows, or the grid is of no help.
        window: (R, W), each history's cells; `near` is (E, W).
        blocks: If the sums are taken over the grid, and not cell by cell.
    """

    area: Array
    across: Array | None = None
    along: Array | None = None
    place: Array | None = None
    squares: Array | None = None
    window: Array | None = None
    near: Array | None = None
    blocks: Blocks | None = None


class Sums(NamedTuple):
    """What the likelihood and the answers are made of.

    Attributes:
        logs: (R,), the log of the density of animals with each history.
        by_cell: (C, R, W), each class's and cell's part of `logs`, if the sum was taken cell by cell.
        expected: (Q, M), the animals of each population in each cell, and `caught` those that are ever caught.
    """

    logs: Array
    by_cell: Array | None
    expected: Array
    caught: Array


@polynomial_up_to(4.0)
def log_exprel(x: Array) -> Array:
    """log ((e^x − 1)/x), for x of 0 or more."""
    xp = namespace(x)
    x = xp.maximum(x, 1e-10)
    return x + xp.log(-xp.expm1(-x) / x)


def _log_decay(curve: Curve, squares: Array, sigma: Array) -> Array:
    xp = namespace(squares, sigma)
    return xp.sqrt(squares) * (-1 / sigma) if curve == "hazard-exponential" else squares * (-0.5 / sigma**2)


@polynomial_up_to(0.5)
def _hazard_per_chance(chance: Array) -> Array:
    xp = namespace(chance)
    chance = xp.clip(chance, 1e-10, 1 - xp.finfo(chance.dtype).epsneg)
    return -xp.log1p(-chance) / chance


@polynomial_up_to(0.5)
def _log_hazard_per_chance(chance: Array) -> Array:
    return namespace(chance).log(_hazard_per_chance(chance))


def hazard(curve: Curve, squares: Array, level: Array, sigma: Array) -> Array:
    """The hazard of detection per unit of effort, at squared distances."""
    value = level * namespace(squares, sigma).exp(_log_decay(curve, squares, sigma))
    return value * _hazard_per_chance(value) if curve == "half-normal" else value


def log_detection(detector: Detector, curve: Curve, squares: Array, level: Array, sigma: Array, effort: Array) -> Array:
    """What one detection adds to a history's log-probability, from each cell: log uh, or log (e^uh − 1).

    The cells are the last axis of the squared distances, and `effort` lacks that axis.
    """
    xp = namespace(level, sigma)
    terms = xp.log(level) + _log_decay(curve, squares, sigma)
    if curve == "half-normal":
        terms = terms + _log_hazard_per_chance(xp.exp(terms))
    terms = terms + xp.log(effort)[..., None]
    return terms + log_exprel(xp.exp(terms)) if detector == "proximity" else terms


def _fields(curve: Curve, rates: Rates, exposure: Exposure, ground: Ground) -> Array:
    """H for each profile, (C, J, M); or with blocks, at each place of the grid."""
    xp = namespace(rates.level, rates.sigma)
    level, sigma = (each if each.shape[1] == 1 else each[:, exposure.setting] for each in (rates.level, rates.sigma))
    if ground.across is not None and ground.along is not None:
        across, along = (xp.exp(_log_decay(curve, each, sigma[..., None])) for each in (ground.across, ground.along))
        whole = ((exposure.effort * level)[..., None] * across).swapaxes(-1, -2) @ along
        whole = whole.reshape(*whole.shape[:2], -1)
        return whole if ground.blocks else whole[..., ground.place]
    assert ground.squares is not None
    if curve == "half-normal":
        effort, hazards = exposure.effort[None], hazard(curve, ground.squares, level[..., None], sigma[..., None])
    else:
        effort, hazards = exposure.effort * level, xp.exp(_log_decay(curve, ground.squares, sigma[..., None]))
    return effort @ hazards[:, 0] if hazards.shape[1] == 1 else (effort[..., None] * hazards).sum(-2)


def _of_entries(values: Array, histories: Histories) -> Array:
    """A rate as (C, E, 1), unless it is the same for all."""
    _, settings, traps = values.shape
    if settings == traps == 1:
        return values
    return values[:, histories.setting * (settings > 1), histories.trap * (traps > 1), None]


def _by_history(terms: Array, histories: Histories) -> Array:
    return run_sums(terms * histories.times[:, None], histories.history, len(histories.base), 1)


def _detections(detector: Detector, curve: Curve, rates: Rates, histories: Histories, ground: Ground) -> Array:
    """The terms of each history that depend on where it was detected, (C, R, W)."""
    level, sigma = (_of_entries(each, histories) for each in (rates.level, rates.sigma))
    squares = ground.near if ground.near is not None else ground.squares[histories.trap]  # type: ignore[index]
    return _by_history(log_detection(detector, curve, squares, level, sigma, histories.effort), histories)


def _returns(curve: Curve, rates: Rates, histories: Histories, ground: Ground, catching: Array | None) -> Array:
    """What the changed hazards of the traps that have detected an animal add to its history's logs, (C, R, W).

    `catching` is H on each kind of occasion with a capture, (C, G, M), if the traps compete.
    """
    rows, count = histories.returns, len(histories.base)
    assert rows is not None
    trap = histories.trap[rows.entry]
    squares = ground.near[rows.entry] if ground.near is not None else ground.squares[trap]  # type: ignore[index]

    def under(setting: Array) -> tuple[Array, Array]:
        entries = histories._replace(setting=setting, trap=trap)
        return _of_entries(rates.level, entries), _of_entries(rates.sigma, entries)

    change = hazard(curve, squares, *under(rows.setting)) - hazard(curve, squares, *under(rows.usual))
    terms = -run_sums(change * rows.effort[:, None], histories.history[rows.entry], count, 1)
    if catching is None or rows.of_capture is None:
        return terms
    assert rows.capture is not None and rows.effort_then is not None
    history, occasion, weight = rows.of_capture.T
    usual = catching[:, occasion] if ground.window is None else catching[:, occasion[:, None], ground.window[history]]
    changed = usual + run_sums(change[:, rows.row] * rows.effort_then[:, None], rows.capture, len(history), 1)
    return terms + run_sums((log_exprel(changed) - log_exprel(usual)) * weight[:, None], history, count, 1)


def _scaled(logs: Array, axes: int | tuple[int, ...]) -> tuple[Array, Array]:
    """The greatest of some logs, and the numbers as shares of that."""
    xp = namespace(logs)
    most = (logs if xp is np else jax.lax.stop_gradient(logs)).max(axes, keepdims=True)
    return most.squeeze(axes), xp.exp(logs - most)


def _over_grid(bases: Array, rates: Rates, histories: Histories, blocks: Blocks) -> Array:
    """Each history's log, (C, R, 1), as that of a row in x times its base's matrix times a column in y.

    The curves of a history's detections multiply to one normal curve, about their mean place.
    """
    xp = namespace(bases)
    level, sigma = (_of_entries(each, histories) for each in (rates.level, rates.sigma))
    moments = _by_history(blocks.powers / sigma**2, histories)
    precision = xp.maximum(moments[..., :1], 1e-100)
    middle = moments[..., 1:3] / precision
    scatter = moments[..., 3:] - precision * (middle**2).sum(-1, keepdims=True)
    rows, columns = (
        xp.exp(-precision[:, blocks.members] / 2 * (lines - middle[:, blocks.members, axis, None]) ** 2)
        for axis, lines in enumerate((blocks.x, blocks.y))
    )
    most, matrices = _scaled(bases, -1)
    matrices = matrices.reshape(*most.shape, len(blocks.x), -1)[:, blocks.base]
    totals = ((rows @ matrices) * columns).sum(-1)
    logs = xp.log(totals.reshape(len(totals), -1)[:, blocks.slot]) + most[:, histories.base]
    return logs[..., None] - scatter / 2 + _by_history(xp.log(level * histories.effort[:, None]), histories)


def _lifetimes(rates: Rates, exposure: Exposure, missed: Array) -> tuple[Array, Array]:
    """For an open population, the chance of being caught, (C, Q, M), and each base's log chance of its life.

    That is of being alive and unseen until its first session, surviving to its last, and never being seen after.
    """
    assert rates.entry is not None and rates.survival is not None
    xp, missed = namespace(missed), missed.swapaxes(-1, -2)
    before = recurrence(shifted(missed * rates.survival, 1), rates.entry)
    after = recurrence(rates.survival * shifted(missed, -1), 1 - rates.survival, reverse=True)

    def of_bases(values: Array, session: Array) -> Array:
        own = values.swapaxes(-1, -2)[:, exposure.population, session]
        return xp.log(xp.maximum(own, xp.finfo(own.dtype).tiny ** 0.4))

    ends = of_bases(before, exposure.first) + exposure.released[:, None] * of_bases(after, exposure.last)
    sessions = xp.arange(len(rates.survival))
    lived = (sessions >= exposure.first[:, None]) & (sessions < exposure.last[:, None])
    between = lived @ xp.log(xp.maximum(rates.survival, xp.finfo(ends.dtype).tiny ** 0.4))
    return (before * (1 - missed)).sum(-1), ends + between[:, None]


def sums(
    detector: Detector, curve: Curve, rates: Rates, exposure: Exposure, histories: Histories, ground: Ground
) -> Sums:
    """Marginalise the activity centres of every history, and of the animals never detected."""
    xp = namespace(rates.level, rates.sigma, rates.density)
    fields = _fields(curve, rates, exposure, ground)
    unseen, bases = exposure.unseen @ fields[:, None], -(exposure.met @ fields)
    catching = None if exposure.catching is None else exposure.catching @ fields
    if catching is not None and exposure.caught is not None:
        bases = bases + exposure.caught @ log_exprel(catching)
    if rates.entry is None:
        chance = -xp.expm1(-unseen[:, :, 0])
    else:
        chance, ends = _lifetimes(rates, exposure, xp.exp(-unseen))
        bases = bases + ends
    varies = len(rates.density) > 1
    logs = xp.log(rates.density) + xp.where(ground.area > 0, xp.log(ground.area.max()), NOWHERE)
    if ground.blocks:
        logs, chance = xp.where(ground.blocks.cell < 0, NOWHERE, logs[:, ground.blocks.cell]), chance[..., ground.place]
    bases = bases + (logs[exposure.session[exposure.population]] if varies else logs)
    if ground.blocks:
        terms = _over_grid(bases, rates, histories, ground.blocks)
    elif ground.window is None:
        terms = bases[:, histories.base] + _detections(detector, curve, rates, histories, ground)
    else:
        terms = bases.reshape(len(bases), -1)[:, histories.base[:, None] * len(ground.area) + ground.window]
        terms = terms + _detections(detector, curve, rates, histories, ground)
    if histories.returns is not None:
        terms = terms + _returns(curve, rates, histories, ground, catching)
    if histories.class_logs is not None:
        terms = terms + histories.class_logs[..., None]
    terms = terms + xp.log(rates.shares)[:, None, None]
    most, shares = _scaled(terms, (0, 2))
    expected = (rates.density[exposure.session] if varies else rates.density) * ground.area
    caught = expected * (rates.shares[:, None, None] * chance).sum(0)
    by_cell = None if ground.blocks else terms
    return Sums(most + xp.log(shares.sum((0, 2))), by_cell, xp.broadcast_to(expected, caught.shape), caught)
