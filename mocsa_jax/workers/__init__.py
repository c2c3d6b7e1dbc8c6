"""Running a task here, in processes of our own, or on the user's executor."""
