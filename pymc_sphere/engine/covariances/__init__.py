"""The covariance of the kernel terms and the noise together, one file for each solver."""
