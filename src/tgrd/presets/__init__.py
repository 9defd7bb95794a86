"""Ready parameters, and the files of a new project."""
