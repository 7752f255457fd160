"""Simulating a doubly selective channel from Sionna's models."""
