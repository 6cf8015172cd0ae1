"""An application's state, from its topics to a file and from a file to a new application."""
