# @package _global_
# The learned repulsion against the hand-made ones.
name: learned
power: [max_min, full]
propagation: [three_slope, umi]
layout: [uniform, hotspots]
drops: 5000
methods:
  - repulsive
  - {name: repulsive, label: inverse_distance, options: {repulsion: inverse_distance}}
  - {name: repulsive, label: ap_overlap, options: {repulsion: ap_overlap}}
  - {name: repulsive, label: pair_loss, options: {repulsion: pair_loss}}
  - {name: learned, label: untrained, options: {checkpoint: untrained}}
  - learned
  - {name: learned, label: unbalanced, options: {balanced: false}}
  - oracle
reference: [repulsive]
