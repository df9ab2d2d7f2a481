__version__ = "0.1.0"

FORMAT_VERSION = 1
"""Of the output files. Raise it with any change that an older reader would misread."""
