"""A mapping from names that lies in a temporary file, so that memory stays flat."""

import json
import sqlite3
import weakref
from collections.abc import Iterator
from typing import Any

from nacre_core.wire.errors import SetupError


class Spill:
    """Its values are anything but None that JSON can hold. It is for one thread."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("", check_same_thread=False)  # SQLite removes the file
        self._db.execute("CREATE TABLE own(name BLOB PRIMARY KEY, value TEXT) WITHOUT ROWID")
        weakref.finalize(self, self._db.close)

    def __setitem__(self, name: str, value: Any) -> None:
        self._run("REPLACE INTO own VALUES (?, ?)", _packed(name), json.dumps(value))

    def __contains__(self, name: str) -> bool:
        return self.get(name) is not None

    def __len__(self) -> int:
        return int(self._run("SELECT count(*) FROM own")[0][0])

    def get(self, name: str) -> Any:
        found = self._run("SELECT value FROM own WHERE name = ?", _packed(name))
        return json.loads(found[0][0]) if found else None

    def pop(self, name: str) -> Any:
        if (value := self.get(name)) is not None:
            self._run("DELETE FROM own WHERE name = ?", _packed(name))
        return value

    def has_below(self, prefix: str) -> bool:
        query = "SELECT 1 FROM own WHERE name >= ? AND name < ? LIMIT 1"
        return bool(self._run(query, _packed(prefix), _packed(prefix) + b"\xff"))

    def items(self) -> Iterator[tuple[str, Any]]:
        """In the order of keys. It may be changed meanwhile."""
        first = b""
        while page := self._run("SELECT * FROM own WHERE name >= ? ORDER BY name LIMIT 500", first):
            for name, value in page:
                yield name.decode(errors="surrogatepass"), json.loads(value)
            first = page[-1][0] + b"\0"

    def _run(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(statement, values).fetchall()
        except sqlite3.OperationalError as error:
            raise SetupError(
                f"Cannot keep a list of files in the temporary directory: {error}. Make room "
                "there, or name another as TMPDIR."
            ) from None


def _packed(name: str) -> bytes:
    return name.encode(errors="surrogatepass")
