"""Files and arrays in, and files out."""
