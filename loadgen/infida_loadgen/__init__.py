"""The load generator: it sends open-loop traffic to a network and reports the result.

May import `infida_models` and `infida_base`. Only `infida load` imports it.
"""
