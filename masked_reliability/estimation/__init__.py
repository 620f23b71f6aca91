"""From packed data to an estimate: starts, search and verdict."""
