"""Pretrained models from Hugging Face. These need the packages timm and transformers."""
