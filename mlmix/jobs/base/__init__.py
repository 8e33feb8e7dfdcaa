"""The shape that every command has."""
