"""Denoising and restoration of images."""
