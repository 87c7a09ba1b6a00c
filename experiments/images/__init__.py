"""The table of docs/images.md: the image recipes, their ablations and a backprop baseline."""
