"""One reader for each kind of input, and writers that never leave half a file."""
