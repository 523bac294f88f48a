"""Kernel and noise to a Markovian embedding, its predictions and its export."""
