"""Pure formulas: no I/O, no spec."""
