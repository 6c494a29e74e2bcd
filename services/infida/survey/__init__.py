"""`infida survey`: measuring the variants on a user's footage, with no labels and no node.

It judges frames with the audits' own code. May import the node and the cameras.
"""
