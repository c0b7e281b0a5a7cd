"""What the package raises and warns when the cause is the input, not a bug."""


class NeuronError(Exception):
    """A mistake the user can mend. The message is one line: the file, the cause, what to try."""


class NeuronWarning(UserWarning):
    """The work went on, but the user should know how the input was taken."""
