# @package _global_
# How much error in the gains each method can take before it falls behind positions.
name: knowledge
position_error_m: [0, 100]
gain_error_db: [0, 2, 4, 6, 8, 10, 12, 16, 20]
drops: 1000
methods:
  - random
  - repulsive
  - greedy
  - scalable
  - graph_coloring
  - weighted_graph
  - tabu
  - {name: repulsive, label: pair_loss, options: {repulsion: pair_loss}}
  - learned
  - rate_search
reference: [repulsive]
