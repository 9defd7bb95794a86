"""Presets, and writing a new project: an experiment, a merge or a further round."""
