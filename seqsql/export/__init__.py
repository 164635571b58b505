"""An experiment as SQL that runs elsewhere."""
