"""Experts from files that other libraries wrote."""
