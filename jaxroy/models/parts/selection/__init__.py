"""What the models of a choice share: its equation, its instruments, policies, checks and figures."""
