"""Users who move: tracks, plans that follow them, and an environment for agents."""
