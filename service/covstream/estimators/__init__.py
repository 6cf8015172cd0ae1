"""One module or folder for each kind of estimate, all behind the interface in `estimator`."""
