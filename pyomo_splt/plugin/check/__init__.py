"""The last check of an answer, against the model as it was read. It trusts no reduction and no route."""
