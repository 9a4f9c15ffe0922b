"""Single elements and small matrices of GF(2^8), polynomial 0x11d. Buffers go to `kernel`."""

from collections.abc import Sequence

POLYNOMIAL = 0x11D


def _products() -> list[bytes]:
    doubled = bytes(value << 1 ^ (POLYNOMIAL if value & 0x80 else 0) for value in range(256))
    rows = {0: bytes(256)}
    row = bytes(range(256))
    for _ in range(255):  # 2 generates the field, so doubling visits every row
        rows[row[1]] = row
        row = row.translate(doubled)
    return [rows[factor] for factor in range(256)]


# TIMES[a][b] is a·b, and data.translate(TIMES[a]) multiplies every byte by a.
TIMES = _products()


def inverse(value: int) -> int:
    if value == 0:
        raise ZeroDivisionError("0 has no inverse in GF(2^8)")
    return TIMES[value].index(1)


def add(left: bytes, right: bytes) -> bytes:
    return (int.from_bytes(left) ^ int.from_bytes(right)).to_bytes(len(left))


def combine(factors: bytes, rows: Sequence[bytes]) -> bytes:
    """The sum of factors[i] · rows[i]."""
    total = 0
    for factor, row in zip(factors, rows, strict=True):
        total ^= int.from_bytes(row.translate(TIMES[factor]))
    return total.to_bytes(len(rows[0]))


def unit_row(position: int, length: int) -> bytes:
    return bytes(position) + b"\1" + bytes(length - position - 1)


def invert(matrix: Sequence[bytes]) -> list[bytes]:
    """Gauss-Jordan elimination. Raises ValueError if the matrix is singular."""
    size = len(matrix)
    rows = [row + unit_row(number, size) for number, row in enumerate(matrix)]
    for column in range(size):
        found = next((number for number in range(column, size) if rows[number][column]), None)
        if found is None:
            raise ValueError("the matrix is singular")
        pivot = rows[found].translate(TIMES[inverse(rows[found][column])])
        rows[found] = rows[column]
        # Most rows of a decoding matrix are those of the identity, and need no change.
        rows = [add(it, pivot.translate(TIMES[it[column]])) if it[column] else it for it in rows]
        rows[column] = pivot
    return [row[size:] for row in rows]


def pivots(rows: Sequence[bytes]) -> list[int]:
    """Columns that span all the columns."""
    return _eliminate(list(rows), len(rows[0]))[0]


def annihilators(rows: Sequence[bytes]) -> list[bytes]:
    """A basis of the factors that combine these rows to zero."""
    width = len(rows[0])
    marked = [row + unit_row(number, len(rows)) for number, row in enumerate(rows)]
    return [row[width:] for row in _eliminate(marked, width)[1]]


def _eliminate(rows: list[bytes], width: int) -> tuple[list[int], list[bytes]]:
    """The pivots among the first `width` columns, and the rows that have none there."""
    led, rest = [], []
    while rows:
        row = rows.pop()
        if (column := len(row) - len(row.lstrip(b"\0"))) >= width:
            rest.append(row)
            continue
        pivot = row.translate(TIMES[inverse(row[column])])
        rows = [add(other, pivot.translate(TIMES[other[column]])) for other in rows]
        led.append(column)
    return led, rest
