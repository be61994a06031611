# @package _global_
input: null               # a file of your own gains; the other keys are those of read_drops
units: null               # linear, db, path_loss_db, dbm, db_over_noise
rows: null                # aps, users
missing: null
variable: null
transmit_power_dbm: null
offset_db: null
ap_positions: null
user_positions: null
setup: null
wrap_m: null
