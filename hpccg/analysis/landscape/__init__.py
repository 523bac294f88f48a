"""The stages, tests and checks of a coordinate in a landscape."""
