"""Finding out whether this machine trains correctly, and whether it is large and fast enough."""
