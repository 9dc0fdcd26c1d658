"""From a config to the cells that it describes."""
