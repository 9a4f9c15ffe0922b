"""Where the bytes are: bodies, pages, segments and fragments, and which are dead."""
