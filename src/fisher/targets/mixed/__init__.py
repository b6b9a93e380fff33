"""A regression with group effects: its parameters, its sparse algebra and its coordinates."""
