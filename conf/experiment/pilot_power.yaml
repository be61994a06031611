# @package _global_
# What pilot power control adds.
name: pilot_power
power: [max_min, full]
pilot_power: [full, optimized]
drops: 300
methods: [random, repulsive, rate_search, oracle]
