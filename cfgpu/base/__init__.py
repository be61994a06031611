"""What every layer stands on: the system, input checks, random numbers, kernels, memory."""
