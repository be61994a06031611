# @package _global_
# The rules of AP selection against their fronthaul load, at full power, in the book's network with
# uncorrelated fading.
name: ap_selection
antennas: 4
propagation: umi
shadowing: users
noise_figure_db: 7.0
uplink_share: 1.0
power: full
receiver: [mr, local_mmse_partial]
realisations: 48
drops: 100
rate_unit: bps_per_hz
metrics: [fronthaul]
methods:
  - {name: scalable, label: all, serving: all}
  - {name: scalable, label: dcc, serving: dcc}
  - {name: scalable, label: strongest, serving: strongest}
  - {name: scalable, label: gain_share, serving: gain_share}
  - {name: scalable, label: power_share, serving: power_share}
  - {name: scalable, label: threshold, serving: threshold}
  - {name: scalable, label: strongest_users, serving: strongest_users, ap_load: 3}
  - {name: scalable, label: competitive, serving: competitive, ap_load: 3}
  - {name: scalable, label: capped search, serving: search, ap_load: 3}
  - {name: scalable, label: search, serving: search}
