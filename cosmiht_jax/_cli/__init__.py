"""The `cosmiht` command."""
