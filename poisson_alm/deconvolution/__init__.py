"""The tests through a blur, and the two problems over the scenes that pass them."""
