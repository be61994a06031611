# @package _global_
power: max_min            # full, fractional, sum_rate; in the downlink also proportional
fractional_exponent: -0.5
pilot_power: full         # optimized
serving: all              # book, strongest, or a number of APs for each user
receiver: mr              # mr_lsfd, local_mmse, mmse, and their _partial forms
link: uplink              # downlink
realisations: 200         # of the fading, for the MMSE receivers
