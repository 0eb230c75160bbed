"""The user's constraints: known ones as a region of the cube, and expensive ones as results."""
