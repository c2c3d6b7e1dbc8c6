"""The searches that a run can make, behind one protocol, and the planner that chooses one."""
