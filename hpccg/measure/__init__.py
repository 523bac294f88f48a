"""Trajectories to block averages that can be merged."""
