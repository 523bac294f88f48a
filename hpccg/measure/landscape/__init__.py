"""Block averages of a coordinate in a landscape: where it is, how it moves, when it arrives."""
