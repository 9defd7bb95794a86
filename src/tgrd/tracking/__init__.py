"""Asking DVC about a project. No other package uses a name that DVC does not document."""
