"""Routes shared with the kernel's own MPLS."""
