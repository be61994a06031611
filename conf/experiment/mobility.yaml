# @package _global_
# Throughput against the users' speed and against the interval between plans, with channel ageing.
name: mobility
time_steps: 16
step_s: 1.0
speed_mps: [1.5, 5, 15, 30]
replan_every: [1, 2, 4, 16]
drops: 40
methods: [random, scalable, rate_search, oracle]
