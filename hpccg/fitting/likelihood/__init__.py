"""Dynamics × instrument, fitted to measured statistics by generalised least squares."""
