"""What the models of a corner outcome share: the two-part model, slopes and distances to market."""
