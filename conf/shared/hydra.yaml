# @package _global_
# cfgpu keeps its own folders and log, so Hydra's are switched off.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/multirun
    subdir: .
  job:
    chdir: false
  job_logging:
    root:
      handlers: [console]
      level: WARNING
    handlers:
      file:
        delay: true
  help:
    template: |
      usage: cfgpu ${hydra:job.config_name} [key=value ...] [--multirun]

      Config groups, for a sweep (group=choice):

      $APP_CONFIG_GROUPS
      Keys and their values. docs/configuration.md explains them.

      $CONFIG
