"""Distilling: every model teaches one network."""
