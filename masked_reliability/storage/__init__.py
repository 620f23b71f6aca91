"""The envelope of saved fits, studies and checkpoints."""
