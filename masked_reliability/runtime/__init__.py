"""How the library's programs are compiled and run: XLA's options, devices, threads and batches."""
