"""Every command on files and folders: `planning`, then `runner`, which does each of the `tasks`."""
