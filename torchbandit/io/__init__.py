"""Saving and loading: versioned files, recipes for parts, and migrations from older formats."""
