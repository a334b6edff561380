"""The one file runner. It knows no command by name: `command.py` says what it asks of one."""
