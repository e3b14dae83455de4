"""Miyawaki's (2012) likelihood: a linear outcome with an equation for each arm, complete or not."""
