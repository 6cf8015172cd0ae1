"""Event times, as programs and people write them."""
