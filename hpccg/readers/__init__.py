"""Users' files to labelled datasets."""
