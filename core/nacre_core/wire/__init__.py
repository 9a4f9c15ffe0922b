"""What travels between processes: models, names and errors."""
