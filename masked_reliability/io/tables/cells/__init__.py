"""What cells hold, whatever their header says: text, numbers, durations and dates."""
