"""Route flows of the greatest entropy, which are unique, and what is read from them."""
