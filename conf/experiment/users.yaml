# @package _global_
# Throughput as users are added.
name: users
users: [20, 30, 40, 50, 60, 80, 100]
drops: 5000
