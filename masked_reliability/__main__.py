"""``python -m masked_reliability`` runs the command line."""

from masked_reliability.cli import main

if __name__ == "__main__":
    main()
