"""The inner steps of `lbp_solvers.methods.loop.minimise`, one file each."""
