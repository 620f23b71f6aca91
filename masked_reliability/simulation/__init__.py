"""Test designs, observation schemes, and the sampler that draws records from a model."""
