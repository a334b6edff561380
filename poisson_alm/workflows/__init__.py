"""What each command reads and writes. `table.py` lists those that go through the file runner."""
