"""From files, HDUs and arrays to one `Exposure`."""
