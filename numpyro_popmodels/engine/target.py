"""The static description of a posterior, by which compiled programs are looked up."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Target:
    """A model, the layout of its coordinates, and the size of the buffers that its programs fill.

    Attributes:
        identity: Equal for targets that compile to the same program.
        call: Runs the model, given the numeric arguments and whether to derive quantities.
        sites: The name and unconstrained shape of each block of coordinates, in order.
        form: Which parameterisation to take where a site offers several.
        rows: How many draws one call of a program can return.
        pointwise: Whether to return the observed sites' log-likelihoods with each draw.
        outputs: The only quantities to return, so that the rest are never computed; None for all.
    """

    identity: Any
    call: Callable[[Any, bool], Any] = field(compare=False, repr=False)
    sites: tuple[tuple[str, tuple[int, ...]], ...] = ()
    form: str = ""
    rows: int = 250
    pointwise: bool = False
    outputs: tuple[str, ...] | None = None
