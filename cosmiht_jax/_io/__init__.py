"""Files: a format to a module."""
