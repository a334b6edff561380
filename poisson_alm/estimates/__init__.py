"""What proposes a picture, for the tests to accept or to correct. `stages.py` is the way in."""
