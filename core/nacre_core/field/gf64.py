"""GF(2^64) as polynomials over GF(2^8): an element is 8 bytes, lowest coefficient first.

Built on the code's own field, so that signatures stay linear over the code.
"""

from nacre_core.field import gf256

SIZE = 8
ZERO = bytes(SIZE)
ONE = gf256.unit_row(0, SIZE)
X = gf256.unit_row(1, SIZE)

# x^8 in terms of lower powers. The modulus is a factor over GF(2^8) of the binary primitive
# polynomial x^64 + x^4 + x^3 + x + 1, so x generates the field.
X_TO_THE_8 = bytes.fromhex("2220ae1986588002")


def basis_multiples(element: bytes) -> list[bytes]:
    """element · x^i for i from 0 to 7: the columns of the matrix that multiplies by it."""
    multiples = [element]
    for _ in range(SIZE - 1):
        last = multiples[-1]
        multiples.append(gf256.add(b"\0" + last[:-1], X_TO_THE_8.translate(gf256.TIMES[last[-1]])))
    return multiples


def multiply(left: bytes, right: bytes) -> bytes:
    return gf256.combine(left, basis_multiples(right))


def power(base: bytes, exponent: int) -> bytes:
    result = ONE
    for bit in f"{exponent:b}":
        result = multiply(result, result)
        if bit == "1":
            result = multiply(result, base)
    return result
