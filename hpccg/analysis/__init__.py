"""The reducer: block averages to results, with errors and diagnostics."""
