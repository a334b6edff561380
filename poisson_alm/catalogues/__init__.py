"""`measure` for files and folders: a CSV table, DS9 regions and figures."""
