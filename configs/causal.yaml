# A causal map of a time series, with its edges and energies in TensorBoard.
#   torch-hebb train --config configs/causal.yaml                       a simulated series
#   torch-hebb train --config configs/causal.yaml --data.path=FILE.csv  your own
seed_everything: 0
model:
  class_path: torch_hebb.lightning.CausalLearner
  init_args:
    lags: 1
    # To watch Kosko's eq. 8 learn step by step, and not least squares:
    # rule: {class_path: torch_hebb.rules.DifferentialHebbian, init_args: {lag: 1}}
data:
  class_path: torch_hebb.lightning.TimeSeries
  init_args:
    chunk_size: 100
trainer:
  max_epochs: 1
