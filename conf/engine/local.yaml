# Worker processes on this machine. With device=cuda they take the GPUs in turn.
cluster: local
workers: 2
retries: 3
parameters:
  timeout_min: 10080
