"""Users' PyMC models: an `Experiment` of their own, or a whole `model=`."""
