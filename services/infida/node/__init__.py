"""One live node. `node.py` connects its parts, and starts, reloads and stops them.

It may import `placement`, `network` and `infida_models`. `docs/development.md` lists the folders
here, and each imports only those below it in that list. `tuning.py` has their shared constants.
"""
