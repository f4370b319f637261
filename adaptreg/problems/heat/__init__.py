"""The heat equation, with a guaranteed bound in space and time."""
