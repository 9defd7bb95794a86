"""Video files, read and written one frame at a time through PyAV."""
