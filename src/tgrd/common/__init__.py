"""What every layer needs: the user-facing error, safe files and progress."""
