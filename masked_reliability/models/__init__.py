"""The models that users hold, and the ways to build them."""
