"""Dynamics that can be advanced, copied, kicked, pushed and saved."""
