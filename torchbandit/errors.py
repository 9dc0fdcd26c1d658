"""The one exception for mistakes in what a user gave us."""


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it without a traceback."""
