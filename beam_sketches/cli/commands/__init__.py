"""One module for each subcommand: its help text, ``add_arguments`` and ``run``."""
