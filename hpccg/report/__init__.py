"""Results to figures, a page and a terminal summary."""
