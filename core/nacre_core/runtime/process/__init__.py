"""What any process needs: its start, tasks, memory budget, durable files and logs."""
