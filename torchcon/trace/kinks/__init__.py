"""The kinks on a tape: where they are, and how each is made of a few convex atoms."""
