"""The trusted party: it holds the keys, and owns the write path, the read path and audits."""
