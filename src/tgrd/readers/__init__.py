"""One reader per annotation format; `formats` lists them, and `source.read_source` picks among them."""
