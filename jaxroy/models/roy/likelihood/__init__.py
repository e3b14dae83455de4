"""What every likelihood of one choice and its outcomes makes of its draws: mean outcomes, replicates and checks."""
