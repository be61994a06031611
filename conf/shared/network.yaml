# @package _global_
aps: 100
users: null               # 40, or those of the input
side_m: 1000.0
propagation: three_slope  # umi
shadowing: independent    # correlated, none
layout: uniform           # hotspots, grid, {hotspots: 3, ...}, [[x, y], ...], module.function
