"""The game against a jammer that adapts: its best response to a policy, and the minimax scheduler."""
