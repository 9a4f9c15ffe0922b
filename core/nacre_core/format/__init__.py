"""The bytes of a fragment file, as docs/format.md specifies them. Needs no key."""
