"""Pure maths on registers and counts. Equation numbers are those of Ertl's SetSketch paper."""
