"""How good a variant is: labelled images, accuracy, and whether placement would ever choose it."""
