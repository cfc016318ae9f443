"""The stored images, and how they get there. Nothing here depends on an outcome."""
