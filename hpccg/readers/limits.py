"""Sizes beyond which input is refused at once. Each is far above real use."""

MAX_DIMENSION = 32
"""Components of the coarse variable, and separately of the hidden variables."""

MAX_LAGS = 100_000
"""Sampling intervals within the longest lag."""

MAX_LINE_LENGTH = 1_000_000
"""Characters in one line of text."""
