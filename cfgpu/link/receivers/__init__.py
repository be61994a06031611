"""Receivers and precoders. `registry` lists them, and `kernels/` has their compiled code.

    receiver=                         uplink          downlink
    mr                                mr.py           mr_downlink.py
    mr_lsfd, mr_lsfd_partial          mr.py, with the weights of mr_lsfd.py
    local_mmse, local_mmse_partial    local_mmse.py   local_mmse.py
    mmse_partial (P-MMSE)             p_mmse.py       p_mmse_downlink.py
    mmse, rzf_partial (P-RZF)         p_mmse.py       p_mmse_downlink.py

Under correlated or Rician fading, the maximum-ratio schemes are in mr_correlated.py. It and
local_mmse.py take their SINR from distributed.py. With averaging=deterministic, the MMSE schemes
use deterministic_equivalent.py in place of samples.

"The book" is Demir, Björnson and Sanguinetti, Foundations of User-Centric Cell-Free Massive MIMO
(2021).
"""
