"""What models are built from: shared kernels, checks and policy spaces."""
