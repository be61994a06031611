# @package _global_
pilots: 10
coherence_samples: 200
bandwidth_hz: 20.0e+6
noise_figure_db: 9.0
pilot_power_w: 0.1
data_power_w: 0.1
antennas: 1
ap_power_w: 0.2
uplink_share: 0.5
