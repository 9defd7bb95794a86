"""Making one detector of several: join, graft and distil."""
