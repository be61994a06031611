"""What our repulsion network is shown, for each kind of knowledge and receiver."""
