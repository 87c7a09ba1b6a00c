"""The tables of docs/images.md: the image recipes, with their controls and ablations."""
