"""The standard meshes of the cortex, and the parcellation that names its areas."""
