"""The estimators that assume only the means, a file each, and what they share."""
