# @package _global_
# The paper's small network, where both exact methods finish.
name: small_cdf
aps: 50
users: 12
pilots: 3
drops: 500
methods: [random, greedy, repulsive, repulsive_optimal, exhaustive, oracle]
reference: [repulsive]
