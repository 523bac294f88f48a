"""The response to a recorded drive, and the motion that would remain without it."""
