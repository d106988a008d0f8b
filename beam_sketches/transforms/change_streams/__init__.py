"""From a database's change records to signed updates."""
