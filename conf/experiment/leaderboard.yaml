# @package _global_
# Every method on the same drops.
name: leaderboard
power: [max_min, full]
layout: [uniform, hotspots]
drops: 500
methods:
  - random
  - random_balanced
  - greedy
  - location_greedy
  - scalable
  - graph_coloring
  - user_group
  - tabu
  - hungarian
  - weighted_graph
  - k_means
  - structured
  - repulsive
  - {name: repulsive, label: pair_loss, options: {repulsion: pair_loss}}
  - repulsive_optimal
  - learned
  - rate_search
  - optimal_balanced
  - exhaustive
  - oracle
reference: [repulsive]
skip_inapplicable: true
