"""What a release stored, unpacked for a test."""

import hashlib
import json
import tarfile

from releases import HOME


class Release:
    def __init__(self, name, scratch):
        self.folder, self.scratch, self.data = HOME / name, scratch, scratch / "data"
        self.expected = self.load("expected.json")
        self.data.mkdir()
        with tarfile.open(self.folder / "data.tar.xz") as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from 3.11.4 on
            archive.extractall(self.data)

    def load(self, name):
        return json.loads((self.folder / name).read_text())

    def lose_catalog(self):
        for path in self.data.glob("catalog.db*"):
            path.unlink()


def check_bytes(client, objects):
    for it in objects:
        name = it["info"]["bucket"], it["info"]["key"]
        body = client.get(*name, if_match=it["info"]["etag"])
        assert hashlib.sha256(body).hexdigest() == it["sha256"], name
