"""Every method behind one verb, and what is built on calling them by name."""
