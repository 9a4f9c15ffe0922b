"""Bytes of any length: uploads, downloads, checksums and packs."""
