"""The policies of edits, free of I/O: pages, the piece table, what to patch, and when."""
