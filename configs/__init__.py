"""Hydra configs, shipped in the wheel as torchjet.configs."""
