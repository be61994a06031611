"""Users' own gains: reading what they have, and writing what they can take away."""
