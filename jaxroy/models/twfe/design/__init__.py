"""Who is treated when, and which rows a design can use. No estimator is known here."""
