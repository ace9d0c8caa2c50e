"""`eldp route`: routes that a program adds and deletes."""
