"""What a stored run is turned into: statistics, tables, figures and TensorBoard events."""
