"""Where the values live: cells of voxels, their places and neighbours, and the other hemisphere."""
