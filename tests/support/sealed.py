"""One segment, sealed in memory."""

from nacre_core.buffers import Rope
from nacre_core.coding.geometry import plan
from nacre_core.coding.profile import Profile
from nacre_core.crypto.keys import MasterKey
from nacre_core.crypto.sealing import Sealer
from nacre_core.crypto.tags import TagKeys
from nacre_core.format.segment import KeyIds, Segment

SECRET = bytes(range(32))
MASTER = MasterKey(SECRET)


class Sealed:
    def __init__(
        self,
        plaintext,
        profile="rs:4+2",
        grouping="shell",
        shape=None,
        name=b"s" * 16,
        grant=b"grantkey",
        in_python=False,
    ):
        self.plaintext = plaintext
        self.shape = shape or plan(len(plaintext), Profile.parse(profile), grouping)
        key_ids = KeyIds(MASTER.id, b"auditkey", grant)
        self.keys = TagKeys.of(MASTER, key_ids)
        self.segment = Segment(name, len(plaintext), self.shape, key_ids)
        self.sealer = Sealer(self.segment, MASTER, in_python=in_python)
        self.files = self.sealer.sealed(Rope([plaintext]))

    def record(self, stripe, number):
        start = self.segment.record_offset(stripe, number)
        return self.files[number][start : start + self.segment.record_bytes]
