"""Reports outside the auditor: their chain of signatures, and their other forms."""
