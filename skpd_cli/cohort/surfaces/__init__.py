"""Maps on a mesh of the cortex: their files, their hemispheres and their mesh."""
