"""Ibis tables to moments, in the engine."""
