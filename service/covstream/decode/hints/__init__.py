"""Notices input that is read as the settings say, but looks as if something else were meant."""

from covstream.decode.remedies import nearest

__all__ = ["nearest"]
