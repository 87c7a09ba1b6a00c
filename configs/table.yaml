# Your own labelled table from right or wrong alone. With a CSV file or a workbook:
#   torch-hebb train --recipe table --data.path=FILE --data.target=COLUMN
# Add --data.by=COLUMN to say which column tells subjects apart.
seed_everything: 0
model:
  class_path: torch_hebb.lightning.TableLearner
  init_args:
    hidden: [128]
    credit: torch_hebb.Feedback
data:
  class_path: torch_hebb.lightning.LabelledTable
  init_args:
    batch_size: 32
    epoch_size: 3200  # a small table is repeated, so that it gets enough updates
trainer:
  max_epochs: 10
