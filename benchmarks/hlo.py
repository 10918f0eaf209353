"""Count the work in XLA's optimised program for a GPU: kernels launched, waits of the host, bytes and operations.

Each fusion, copy or library call is taken as one launch. A loop's body counts once for each trip. The host waits on
every trip of a loop whose length is not known, and at every branch.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\(([^)]*)\)(.*)")
_ARRAY = re.compile(r"\b(pred|[a-z]+(\d+))\[([\d,]*)\]")
_CALLED = re.compile(r"(?:calls|body|condition|to_apply)=%([\w.-]+)|branch_computations=\{([^}]*)\}")
_VIEWS = {"bitcast", "get-tuple-element", "tuple"}
_FREE = _VIEWS | {"parameter", "constant", "after-all", "opt-barrier", "fusion-done", "copy-done", "async-done"}
_READS_A_PART, _WRITES_A_PART = {"gather", "dynamic-slice", "slice"}, {"scatter", "dynamic-update-slice"}
_MOVES = _FREE | _READS_A_PART | _WRITES_A_PART | {"broadcast", "pad", "concatenate", "transpose", "reshape", "iota"}
# Roughly the multiply-adds that a GPU takes over each of these in double precision.
_COSTLY = {"divide": 10, "sqrt": 10, "rsqrt": 10, "power": 80} | dict.fromkeys(
    ("exponential", "exponential-minus-one", "log", "log-plus-one", "sine", "cosine", "tanh", "erf"), 30
)


@dataclass(frozen=True)
class Work:
    """What a part of a program does."""

    launches: float = 0.0
    waits: float = 0.0
    bytes: float = 0.0
    operations: float = 0.0

    def __add__(self, other: "Work") -> "Work":
        return Work(*(own + theirs for own, theirs in zip(vars(self).values(), vars(other).values())))

    def __mul__(self, times: float) -> "Work":
        return Work(*(own * times for own in vars(self).values()))


@dataclass(eq=False)
class Instruction:
    """One line of the program. `rest` is its text after the operands."""

    shape: str
    opcode: str
    operands: list["Instruction"]
    rest: str
    users: list["Instruction"] = field(default_factory=list, repr=False)

    @property
    def arrays(self) -> list[tuple[list[int], int]]:
        """The lengths of each array of its result, and the bytes of an element."""
        return [
            ([int(each) for each in lengths.split(",") if each], int(bits or 8) // 8)
            for _, bits, lengths in _ARRAY.findall(self.shape)
        ]

    @property
    def bytes(self) -> int:
        return sum(math.prod(lengths) * size for lengths, size in self.arrays)

    @property
    def elements(self) -> int:
        return sum(math.prod(lengths) for lengths, _ in self.arrays)

    @property
    def called(self) -> list[str]:
        """The names of the computations that it runs."""
        return [name.strip(" %") for one, many in _CALLED.findall(self.rest) for name in (one or many).split(",")]

    @property
    def trips(self) -> int | None:
        """A loop's length, if the compiler knows it."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.rest)
        return int(found[1]) if found else None

    @property
    def source(self) -> str:
        """The scopes and the operation in JAX that it came from."""
        found = re.search(r'op_name="([^"]*)"', self.rest)
        return found[1] if found else ""


Trips = Callable[[Instruction], float]  # how many a loop of unknown length is taken to make


class Program:
    """An optimised program, read from its text."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        named: dict[str, Instruction] = {}
        for line in text.splitlines():
            if opening := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                lines, named = self.computations.setdefault(opening[2], []), {}
                self.entry = opening[2] if opening[1] else getattr(self, "entry", "")
            elif parts := _INSTRUCTION.match(line):
                operands = [named[name] for name in re.findall(r"%([\w.-]+)", parts[5])]
                lines.append(named.setdefault(parts[2], Instruction(parts[3], parts[4], operands, parts[6])))
                for operand in operands:
                    operand.users.append(lines[-1])

    def loops(self, name: str | None = None, around: tuple[Instruction, ...] = ()) -> Iterator[tuple[Instruction, ...]]:
        """Each loop of a computation, after the loops that it lies within."""
        for each in self.computations[name or self.entry]:
            path = (*around, each) if each.opcode == "while" else around
            if each.opcode == "while":
                yield path
            for called in each.called if each.opcode in ("while", "conditional", "call") else ():
                yield from self.loops(called, path)

    def work(
        self, names: list[str], unknown: Trips = lambda _: 1, skip: Callable[[Instruction], bool] = lambda _: False
    ) -> Work:
        """The work of some computations, with every branch taken, but for the instructions to `skip`."""
        total = Work()
        for each in (line for name in names for line in self.computations[name] if not skip(line)):
            if each.opcode == "while" and each.trips is not None:  # the host counts its trips
                total += self.work([self.body(each)], unknown, skip) * each.trips
            elif each.opcode == "while":
                total += (self.work(each.called, unknown, skip) + Work(waits=1)) * unknown(each)
            elif each.opcode in ("conditional", "call", "async-start"):
                total += self.work(each.called, unknown, skip) + Work(waits=each.opcode == "conditional")
            elif each.opcode not in _FREE:
                total += self.kernel(each)
        return total

    @staticmethod
    def body(loop: Instruction) -> str:
        """The name of a loop's body."""
        return re.findall(r"body=%([\w.-]+)", loop.rest)[0]

    def kernel(self, launch: Instruction) -> Work:
        """One launch. It reads its operands and writes its result once, or only the part that it takes or changes."""
        if not launch.opcode.startswith("fusion"):
            moved = launch.bytes + sum(each.bytes for each in launch.operands)
            return Work(1, 0, moved, _operations(launch))
        lines = self.computations[launch.called[0]]
        read = sum(min(each.bytes, _bytes_read(each)) for each in lines if each.opcode == "parameter")
        written = sum(_bytes_written(each) for each in lines if not each.users and each.opcode != "parameter")
        return Work(1, 0, read + written, sum(map(_operations, lines)))


def _bytes_read(array: Instruction) -> int:
    total = 0
    for user in array.users:
        is_first = user.operands[0] is array
        if user.opcode == "bitcast" and user.users:
            total += _bytes_read(user)
        elif is_first and user.opcode in _READS_A_PART:
            total += user.bytes
        elif not (is_first and user.opcode in _WRITES_A_PART):
            total += array.bytes
    return total


def _bytes_written(result: Instruction) -> int:
    if result.opcode in _VIEWS:
        return sum(map(_bytes_written, result.operands))
    if result.opcode in _WRITES_A_PART:
        return result.operands[-1 if result.opcode == "scatter" else 1].bytes
    return result.bytes


def _operations(each: Instruction) -> int:
    if summed := re.search(r'lhs_contracting_dim(?:s=\{|ensions":\[)([^]}]*)', each.rest):
        lengths = each.operands[0].arrays[0][0]
        return math.prod(each.arrays[0][0]) * math.prod(lengths[int(axis)] for axis in re.findall(r"\d+", summed[1]))
    if each.opcode in ("reduce", "reduce-window", "sort"):
        return each.operands[0].elements * (1 if each.opcode == "reduce" else 30)
    return 0 if each.opcode in _MOVES else each.elements * _COSTLY.get(each.opcode, 1)
