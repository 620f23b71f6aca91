"""What cells hold: numbers, durations, dates, statuses and causes."""
