# Settings of the pathwise learner. An id without an entry, and a user's problem, get `default`.
#
# n_timesteps, n_envs  The budget in steps, of which `bench` uses a third by default, and the whole
#                      episodes that one update plays.
# learning_rate        It rises briefly to this, and then falls to zero in a straight line.
# width, knots         The units of each hidden layer, and how many sets of weights span the episode.
# gain                 The scale of the network's outputs.
# fat_tails            Whether long runs of one kind of luck are drawn more often, with weights that
#                      make up for it. Electricity's rare large losses need it.

default: &default
  n_timesteps: 3072000
  n_envs: 256
  learning_rate: 0.03
  width: 32
  knots: 16
  gain: 1.0
  fat_tails: false

exactgym/LOB-v0: {<<: *default, n_timesteps: 1689600}
exactgym/LOBHighFrequency-v0: {<<: *default, n_timesteps: 1603200, n_envs: 32, learning_rate: 0.05}
exactgym/MultiVenueLOB-v0: {<<: *default, n_timesteps: 512000}
exactgym/MultiVenueLOBLarge-v0: {<<: *default, n_timesteps: 1331200}
exactgym/Electricity-v0: {<<: *default, n_timesteps: 1920000}
exactgym/Inventory-v0: {<<: *default, n_timesteps: 460800}
exactgym/InventoryLong-v0: {<<: *default, n_timesteps: 2995200}
exactgym/RandomLQ-v0: {<<: *default, n_timesteps: 512000}

# Long runs of surplus are rare, and decide the cost.
exactgym/ElectricityHourly-v0:
  <<: *default
  n_timesteps: 20480000
  n_envs: 512
  learning_rate: 0.06
  knots: 8
  gain: 0.3
  fat_tails: true

exactgym/MultiVenueLOBDay-v0: {<<: *default, n_timesteps: 2624000, n_envs: 128}
exactgym/InventoryRandomLead-v0: {<<: *default, n_timesteps: 5376000}
exactgym/SupplyChain-v0: {<<: *default, n_timesteps: 4096000}
exactgym/Hydro-v0: {<<: *default, n_timesteps: 2304000, n_envs: 128, width: 64, knots: 4}
exactgym/Battery-v0: {<<: *default, knots: 24}
