"""What can be said of a policy without simulating it: closed forms, infinite costs, and its regularity."""
