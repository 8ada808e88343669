"""Bundle adjustment: one nonlinear least-squares solve for poses, points and intrinsics."""
