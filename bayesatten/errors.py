"""The error and the warning that users are meant to see."""


class InputError(ValueError):
    """Input that cannot be used. The message names the file or record, the place and the cause."""


class InputWarning(UserWarning):
    """Input that was used, or left out, in a way that its owner should know of."""
