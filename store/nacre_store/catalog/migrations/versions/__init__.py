"""One file for each change of schema. A released file is never edited."""
