"""Models that give only boxes."""
