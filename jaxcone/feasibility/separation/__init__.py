"""The separation oracles behind `jaxcone.oracles`.

Sections, definitions and steps are those of Belloni, Freund and Vempala, "An Efficient Rescaled Perceptron Algorithm
for Conic Systems".
"""
