"""Monte Carlo studies, sweeps over their settings, and the planning of tests."""
