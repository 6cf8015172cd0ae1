"""What `watch`, `demo` and `dead-letters` draw in a terminal."""
