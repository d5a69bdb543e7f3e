"""The door through which a user's model comes in."""
