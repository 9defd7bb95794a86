"""Detector families behind one interface, `base.Detector`."""
