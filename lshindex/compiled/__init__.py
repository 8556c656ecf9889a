"""What every kernel is built from: the decorators, machine primitives and reproducible logarithms."""
