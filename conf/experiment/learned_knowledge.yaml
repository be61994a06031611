# @package _global_
# The learned repulsion from positions alone and from noisy gains, each beside its untrained control.
name: learned_knowledge
propagation: [three_slope, umi]
layout: [uniform, hotspots]
gain_error_db: 6
drops: 500
methods:
  - {name: repulsive, label: inverse_distance, options: {repulsion: inverse_distance}}
  - {name: learned, label: positions_untrained, options: {knows: positions, checkpoint: untrained}}
  - {name: learned, label: positions, options: {knows: positions}}
  - {name: learned, label: noisy_untrained, options: {checkpoint: untrained}}
  - {name: learned, label: noisy}
  - rate_search
reference: [inverse_distance]
