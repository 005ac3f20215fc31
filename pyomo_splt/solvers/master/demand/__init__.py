"""Variable demand, which the master holds itself: the trips, their own terms, and the rows that it projects on."""
