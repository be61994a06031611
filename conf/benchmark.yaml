defaults:
  - _self_
  - shared/hydra

drops: null               # 5,000 on a CPU, and 200,000 on a GPU
aps: 100
users: 40
pilots: 10
plain_drops: 300          # for the per-drop NumPy version
baseline: null            # a file with a compare function, or a list of them, to time beside it
repeats: 3                # the fastest repeat is reported
city: true
book: true                # the book's running example
map: true                 # the speed map: each kind of link, and gradients
report: false             # only check and time each path on the map, as text for a bug report
device: cpu
dtype: float32
threads: null
