"""Keep a stray quotation mark, such as a ditto mark or an inch sign, from swallowing the rows below it."""

import re
import statistics


def without_strays(lines: list[str], separator: str) -> list[str] | None:
    """Return the lines with stray marks made literal, or None if there are none.

    A quoted cell may run over several lines, but then its first and last are not both whole rows.
    """
    mark = re.escape(separator)
    alone = re.compile(rf'(?:^|{mark}) *" *(?={mark}|$)')
    open_ended = [number for number, line in enumerate(lines) if line.count('"') % 2]
    usual = statistics.mode(re.sub('"[^"]*"', "", line).count(separator) for line in lines[:400] if line)

    def is_row(number: int) -> bool:
        return lines[number].count(separator) >= usual

    strays, place = set[int](), 0
    while place < len(open_ended):
        first, last = open_ended[place], open_ended[place + 1 : place + 2]
        rows_between = last and last[0] - first > 2 and all(map(is_row, range(first + 1, last[0])))
        if last and not (is_row(first) and is_row(last[0])) and not rows_between:
            place += 2
            continue
        if last or strays or alone.search(lines[first]):
            strays.add(first)
        place += 1
    # Two ditto marks in one row would make one cell of all between them.
    if alone.search("\n".join(lines).replace("\n", separator)):
        strays.update(
            n for n, line in enumerate(lines) if line.count(separator) == usual and len(alone.findall(line)) > 1
        )
    if not strays:
        return None
    cell = re.compile(rf'(?:^|(?<={mark}))(?: *"(?!{mark})(?:[^"]|"")*" *(?={mark}|$)|([^{mark}]*"[^{mark}]*))')
    mended = list(lines)
    for number in strays:
        mended[number] = cell.sub(
            lambda found: '"' + found[1].replace('"', '""') + '"' if found[1] else found[0], lines[number]
        )
    return mended
