"""The exceptions that this library raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it without a traceback."""


class StoreError(ConnectionError):
    """A deployment's store cannot be used just now. The call may be repeated.

    Attributes:
        in_doubt: whether the connection broke in the middle of a write, which may then have gone through.
    """

    in_doubt = False
