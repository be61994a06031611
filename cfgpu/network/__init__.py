"""Where APs and users stand, and the large-scale gains between them."""
