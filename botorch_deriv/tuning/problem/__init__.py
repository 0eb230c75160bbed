"""What the user asks for: a space of parameters, a region of it, and a goal."""
