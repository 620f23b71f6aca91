"""Deciding which columns hold the time, status and so on, and checking those left unused."""
