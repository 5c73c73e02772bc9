"""The noise of an image, found from the image."""
