"""All that needs Numba. It is imported at the first call of a kernel on the CPU."""
