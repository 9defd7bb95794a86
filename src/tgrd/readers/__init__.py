"""One reader per annotation format; `source.read_source` picks among them."""
