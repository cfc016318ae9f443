"""`--named`: from masks, weight maps, label images and streamlines to signals on the analysis grid."""
