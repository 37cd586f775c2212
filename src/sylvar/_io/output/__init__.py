"""Writers that never leave half a file."""
