"""Finding out whether this machine trains correctly."""
