"""What every layer uses: errors, the version, safe text, atomic files and compilation."""
