"""Playing cells, in waves and in several processes."""
