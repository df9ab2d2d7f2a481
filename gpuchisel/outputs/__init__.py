"""From what a run found to FITS files, tables, pictures and text; and back."""
