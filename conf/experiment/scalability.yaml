# @package _global_
# Time, memory and throughput as the network grows at a fixed density.
name: scalability
users: [20, 50, 100, 200, 400, 1000, 2000]
aps_per_user: 2
users_per_km2: 40
pilots: 20
drops: 100
user_budget: 4000
measure_memory: true
methods:
  - random
  - random_balanced
  - greedy
  - location_greedy
  - scalable
  - graph_coloring
  - weighted_graph
  - structured
  - repulsive
  - {name: repulsive, label: inverse_distance, options: {repulsion: inverse_distance}}
  - {name: tabu, up_to_users: 400}
  - {name: hungarian, up_to_users: 200}
  - {name: learned, up_to_users: 400}
  - rate_search
  - oracle
