__version__ = "0.2.0"

FORMAT_VERSION = 2
"""Of the output files. Raise it with any change that an older reader would misread."""
