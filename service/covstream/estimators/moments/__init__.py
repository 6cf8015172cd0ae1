"""The mean and covariance of all of a stream's rows, kept as blocks so that they have bounds."""
