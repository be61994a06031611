defaults:
  - _self_
  - shared/hydra

run: null                 # the folder of a sweep
reference: null           # by default the run's own
