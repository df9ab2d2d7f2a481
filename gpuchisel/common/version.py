__version__ = "0.3.0"

FORMAT_VERSION = 3
"""Of the output files. Raise it with any change that an older reader would misread."""
