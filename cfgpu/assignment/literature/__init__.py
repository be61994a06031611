"""Published pilot assignment methods, one to a file."""
