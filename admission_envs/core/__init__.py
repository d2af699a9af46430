"""The model protocol and every view of it. Nothing here knows a particular model."""
