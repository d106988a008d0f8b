"""The command's own error."""


class CommandError(Exception):
    """Trouble that the user can fix. The message is one line, and says how."""
