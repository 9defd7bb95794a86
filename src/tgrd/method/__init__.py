"""The paper, with no file I/O and no knowledge of detector families."""
