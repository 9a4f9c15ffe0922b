"""Reading and writing past the page cache, which saves a copy of each byte and shows the real disk.

Small files are written through the cache: for them, a second wait costs more than a copy.
"""

import ctypes
import errno
import fcntl
import os

from nacre_core.buffers import KIB, Buffer
from nacre_core.field import kernel

SECTOR_BYTES = 4 * KIB
FILE_BYTES_MIN = 512 * KIB

_FLAG = getattr(os, "O_DIRECT", 0)


def switch(descriptor: int, *, on: bool) -> bool:
    """Whether it is on now. Not every file system can."""
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, _FLAG * on)
    except OSError:
        return False
    return bool(_FLAG and on)


def buffer(length: int) -> memoryview:
    """One that begins at a sector's edge in memory. It is not cleared."""
    room = kernel.active().allocate(length + SECTOR_BYTES)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(room)) % SECTOR_BYTES
    return memoryview(room)[start : start + length]


def read(descriptor: int, offset: int, length: int) -> memoryview:
    skipped = offset % SECTOR_BYTES
    sectors = buffer(-(-(skipped + length) // SECTOR_BYTES) * SECTOR_BYTES)
    count = os.preadv(descriptor, [sectors], offset - skipped)
    return sectors[skipped : min(skipped + length, count)]


def write(descriptor: int, content: Buffer) -> int:
    """Writes a new file's whole sectors if it can, and returns how many bytes that was."""
    if len(content) < FILE_BYTES_MIN or not switch(descriptor, on=True):
        return 0
    try:
        return os.write(descriptor, content[: len(content) // SECTOR_BYTES * SECTOR_BYTES])
    except OSError as error:
        if error.errno != errno.EINVAL:  # which says that this disk aligns otherwise
            raise
        return 0
    finally:
        switch(descriptor, on=False)
