"""Files and connections, as typed Ibis tables."""
