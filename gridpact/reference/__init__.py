"""The whole day in one program, in cvxpy with Clarabel: a second opinion on the agents and the house.

It reads the fields of validated sites and shares none of the agents' program or solver.
"""
