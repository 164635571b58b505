"""Anytime-valid A/B testing that runs inside the warehouse."""
