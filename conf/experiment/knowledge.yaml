# @package _global_
# How much error in the gains each method can take before it falls behind positions.
name: knowledge
position_error_m: [0, 100]
gain_error_db: [0, 3, 6, 12]
drops: 300
methods:
  - random
  - repulsive
  - {name: repulsive, label: inverse_distance, options: {repulsion: inverse_distance}}
  - greedy
  - scalable
  - graph_coloring
  - weighted_graph
  - tabu
  - {name: repulsive, label: pair_loss, options: {repulsion: pair_loss}}
  - learned
  - rate_search
reference: [repulsive]
