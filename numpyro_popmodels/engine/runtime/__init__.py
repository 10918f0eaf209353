"""Compiling, the cache, threads and batches, memory and progress."""
