"""An aggregate turns events into a unit's value; an estimator, moments into an estimate."""
