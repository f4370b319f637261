"""What all error bounds share, and the dual norm of a residual. It knows no equation."""
