"""What each user gets from an assignment: estimation, SINR, power control, throughput."""
