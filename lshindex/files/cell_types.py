"""Numbers and dates in texts, such as the cells of a CSV file."""

from collections.abc import Iterable, Sequence

import numpy as np

from lshindex.batches.values import Kind, Values, from_numbers, from_python, from_spans, take_values, to_python
from lshindex.files.cell_scan import CANONICAL, LOOSE, STORABLE, UNSURE, scan_cells
from lshindex.files.reader import Carried, Reader

FAMILIES = {
    "a number": (Kind.INTEGER, Kind.FLOAT),
    "a date": (Kind.DATE, Kind.TIME, Kind.INSTANT),
    "a time of day": (Kind.TIME_OF_DAY,),
    "true or false": (Kind.BOOLEAN,),
}
"""The kinds that can be compared with each other."""
_PRINTED_ALIKE = (1e-4, 1e9)
"""Between these sizes, neither Python nor Arrow writes a float with an exponent."""


def read_cells(values: Values, *, forms_matter: bool = True) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each text that is a number, an ISO date or time, or blank, the kind and the number of that.

    The third array has the form in which each text is written, as `cell_scan` grades it. An integer past 64 bits
    stays a text. Unless `forms_matter`, a long float is left `UNSURE`.
    """
    kinds, numbers, forms = values.kinds.copy(), values.numbers.copy(), np.full(len(values.kinds), CANONICAL, np.uint8)
    if (kinds == Kind.TEXT).any():
        starts, data = (np.require(each, requirements=["C", "A", "W"]) for each in (values.starts, values.data))
        scan_cells(data, starts, kinds, numbers, numbers.view(np.float64), forms)
    if len(rows := np.flatnonzero(forms == UNSURE)):
        numbers[rows], forms[rows] = _long_floats(take_values(values, rows), forms_matter)
    return kinds, numbers, forms


def _long_floats(texts: Values, forms_matter: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the bits and the forms of floats that the kernel has left."""
    import pyarrow as pa
    import pyarrow.compute as pc

    column = pa.LargeStringArray.from_buffers(len(texts.kinds), pa.py_buffer(texts.starts), pa.py_buffer(texts.data))
    parsed = pc.ascii_trim(column, " +").cast(pa.float64())
    floats, forms = parsed.to_numpy(), np.full(len(column), UNSURE, np.uint8)
    if forms_matter:
        # Arrow prints several times as fast as Python, and in this range it prints a fraction in the same way.
        usual = (
            (np.abs(floats) >= _PRINTED_ALIKE[0]) & (np.abs(floats) < _PRINTED_ALIKE[1]) & (floats != np.floor(floats))
        )
        forms[:] = np.where(pc.equal(parsed.cast(column.type), column).to_numpy(zero_copy_only=False), CANONICAL, LOOSE)
        rows = np.flatnonzero(~usual)
        forms[rows] = list(map(_float_form, to_python(take_values(texts, rows)), floats[rows].tolist()))
    return floats.view(np.int64), forms


def _float_form(text: str, value: float) -> int:
    if repr(value) != text:
        return LOOSE
    return STORABLE if value.is_integer() and abs(value) < 2.0**63 else CANONICAL


def interpreted(values: Values) -> Values:
    """Replace each text that is a number or an ISO date or time by that, and each blank one by null."""
    kinds, numbers, _ = read_cells(values, forms_matter=False)
    if not (kinds == Kind.TEXT).any():
        return from_numbers(kinds, numbers)
    return from_spans(kinds, numbers, values.data, values.starts[:-1], values.starts[1:])


def with_nulls(cells: Values) -> Values:
    """Replace each empty text by null."""
    empty = (cells.kinds == Kind.TEXT) & (np.diff(cells.starts) == 0)
    return cells._replace(
        kinds=np.where(empty, np.uint8(Kind.NULL), cells.kinds), numbers=np.where(empty, 0, cells.numbers)
    )


def typed_columns(names: Sequence[str], inputs: Iterable[tuple[Reader, Sequence[Carried]]]) -> set[str]:
    """Find the fields whose untyped cells, in all inputs, are all numbers or all dates, and lose nothing as such."""
    found: dict[str, set[int]] = {name: set() for name in names}
    for reader, carried in inputs:
        wanted = [each for each in carried if each.name in found and reader.is_untyped(each.spelled)]
        for part in reader.untyped_cells([each.spelled for each in wanted]) if wanted else ():
            for name, spelled, _ in wanted:
                if name in found and spelled in part:
                    kinds, _, forms = read_cells(from_python(part[spelled], name))
                    found[name].update(np.flatnonzero(np.bincount(kinds[kinds != Kind.NULL])).tolist())
                    if (forms == LOOSE).any() or not any(map(found[name].issubset, FAMILIES.values())):
                        del found[name]
            if not any(each.name in found for each in wanted):
                break
    return set(found)
