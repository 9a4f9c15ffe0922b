"""What a process needs to run: memory budget, durable files, logs, HTTP serving."""
