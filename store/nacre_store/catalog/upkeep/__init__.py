"""What the auditor remembers: its repair queue, passes, reports, alerts and counts."""
