defaults:
  - _self_
  - shared/hydra

run: null                 # the folder of a sweep, or a list of them to overlay
out: null                 # by default the run's own folder
figure: null              # which to draw, such as cdf; by default all, and the tables
metric: null              # throughput, or any of the run's metrics; by default all
rate_unit: null           # mbps or bps_per_hz; by default the run's own
methods: null             # which to show, in this order
reference: null           # by default the run's own
labels: null              # {method: label}, or one for each method
colors: null              # {method: color}, or one for each method
highlight: null           # the methods to draw bold; by default as in the sweep
xlim: null                # [low, high], for the figures named, or else the first CDF
ylim: null
zoom: null                # also draw this share of each CDF's worst values
width: column             # or page, or inches
style: null               # a matplotlib style file
