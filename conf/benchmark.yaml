defaults:
  - _self_
  - shared/hydra

drops: 5000
aps: 100
users: 40
pilots: 10
plain_drops: 300          # for the per-drop NumPy version
baseline: null            # another file's compare(drops, aps, users, pilots), to time beside it
repeats: 3                # the fastest counts
city: true
device: cpu
dtype: float32
threads: null
