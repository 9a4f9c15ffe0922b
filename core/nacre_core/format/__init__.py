"""What is stored, as docs/format.md specifies them. Needs no key."""
