"""The rules by which trips choose their routes. Each file has all that differs under its rule."""
