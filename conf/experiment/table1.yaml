# @package _global_
# The paper's Table 1, under both propagation models.
name: table1
propagation: [three_slope, umi]
aps: [100, 200, 300]
drops: 10000
