"""Batched arithmetic: linear algebra, random streams, and the Gaussian hierarchy."""
