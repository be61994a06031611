# Pilots for the users of your own file.
defaults:
  - _self_
  - shared/input
  - shared/seed
  - shared/system
  - shared/link
  - shared/aim
  - shared/hydra

method: rate_search       # or {name, options}
start: null               # an earlier plan to update; its users are matched by name
max_changes: null         # how many of them may change pilots
gain_error_db: 0.0        # by how much the input's gains may be off, for the method to allow for
random_draws: 100         # the random assignments that the gain is measured against
out: null                 # a .csv file or a folder; by default a new name in outputs/
export: null              # also write the gains, pilots, powers and serving sets to this .mat or .npz file
device: cpu
dtype: float64
