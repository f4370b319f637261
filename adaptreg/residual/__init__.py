"""The guaranteed dual norm of a residual. It knows no equation."""
