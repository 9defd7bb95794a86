"""Merge object detectors that know different classes into one that knows them all."""
