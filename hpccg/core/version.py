"""The package version. Stored files carry a format version of their own: see `storage`."""

__version__ = "0.4.0"
