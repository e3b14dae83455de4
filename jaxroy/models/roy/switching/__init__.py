"""The likelihood under any outcome law, with one equation or two: endogenous switching, and sample selection."""
