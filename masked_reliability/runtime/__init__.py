"""All that knows of XLA, devices, threads and caches."""
