"""Averages to Ω, K and the fluctuating force, as pure array functions."""
