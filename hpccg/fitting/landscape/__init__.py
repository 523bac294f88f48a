"""The fits of a landscape: its potential, and the friction and the noise beside it."""
