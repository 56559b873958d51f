"""The optimum of an error model: the price of a lost packet, on a grid or fitted, and a lower bound."""
