"""Image files: finding them, reading them, and placing them on a grid."""
