"""A whole audit: who asked for it, what it challenges and repairs, and its report."""
