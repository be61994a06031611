# @package _global_
# The paper's CDFs of the throughput per user.
name: cdf
aps: [100, 200, 300]
