"""Files in and out: tables of lifetimes, saved fits and studies, and checkpoints."""
