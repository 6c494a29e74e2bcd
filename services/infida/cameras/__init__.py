"""Video in, events out: `infida watch`, and Frigate's detector. Both are clients of a node.

They run in processes of their own, so a crashing decoder or a camera's password never reaches a
node. May import `infida.client`, `infida_models` and `infida_base`.

A frame comes from `video`. `scene` decides whether `detector` sends it to the node, and turns the
answer into events. `camera` drives these steps, and hands a report to `outputs` and `delivery`.
"""
