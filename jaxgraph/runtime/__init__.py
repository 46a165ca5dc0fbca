"""Private: how a computation is compiled, stored, padded and placed. It knows no statistics."""
