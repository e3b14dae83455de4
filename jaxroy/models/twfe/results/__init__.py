"""What is made of any estimator's draws: effects, tests of parallel trends, bounds and figures."""
