"""Channels that several layers share, and how to take them out of a model. It builds on Torch-Pruning."""
