"""The plain call's estimator of a selection model: doubly robust contrasts, and control functions beyond them."""
