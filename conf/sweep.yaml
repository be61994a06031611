# The paper's main comparison. A list for any setting of the scenario is an axis of the sweep.
# The scenario's groups have no files: they come from the declarations in cfgpu/store/keys.py.
defaults:
  - _self_
  - shared/network
  - shared/seed
  - shared/system
  - shared/link
  - shared/aim
  - shared/knowledge
  - shared/density
  - shared/tracks
  - shared/following
  - shared/input
  - shared/hydra
  - engine: inline
  - experiment: null

name: sweep
methods: [random, greedy, repulsive, oracle]  # each a name, or {name, label, options, depends_on}
together: []              # axes that move in step
drops: null               # 2000, or the setups of the input
reference: [random]       # a label; from a list, the first that is in methods, or else the first method
out: null                 # outputs/<name>-<hash of the scenario>
recompute: []
figures: true
highlight: null           # the labels to draw bold; by default your own code, but for the reference
rate_unit: mbps           # or bps_per_hz

metrics: []               # each a name, an import path, or {name, label, unit, options, depends_on}
target_mbps: 5.0          # for outage: one number, or one for each user
amplifier_efficiency: 0.4 # this and the next three are for energy_efficiency
antenna_circuit_w: 0.2
fronthaul_fixed_w: 0.825
fronthaul_w_per_gbps: 0.25

user_budget: null         # caps drops × users at each point
skip_inapplicable: false
measure_memory: false

device: cpu
dtype: float32
backend: auto             # torch uses no compiled kernels; triton forces those for GPUs
chunk: null               # drops at a time; by default as many as fit in memory
threads: null
