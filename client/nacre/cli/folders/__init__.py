"""Work on whole folders, for the commands that sync, verify, import and export them."""
