"""The objective as terms f(c·x), with the evidence that each is convex."""
