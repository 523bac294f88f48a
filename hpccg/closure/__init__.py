"""The learned non-linear model: its inputs, its training and its simulation."""
