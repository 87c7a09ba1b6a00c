# All four tasks in one network, from one bit of reward at the end of each trial.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.TaskLearner
  init_args:
    network:
      rnn:
        class_path: torch_hebb.DilutedRNN
        init_args: {input_size: 10, hidden_size: 150, dilution: 0.5}
      last:
        class_path: torch_hebb.LastStep
      output:
        class_path: torch_hebb.DilutedLinear
        init_args:
          in_features: 150
          out_features: 4
          activation: {class_path: torch_hebb.Choice}
data:
  class_path: torch_hebb.lightning.TaskTrials
  init_args:
    task: {class_path: torch_hebb.data.tasks.MultiTask}
    batch_size: 16
trainer:
  max_epochs: 16  # of 1,000 new trials each
  callbacks:
    - class_path: torch_hebb.lightning.MonitorCallback
