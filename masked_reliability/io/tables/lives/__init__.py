"""Each unit's time and type of censoring, from the columns of times, dates, statuses and counts."""
