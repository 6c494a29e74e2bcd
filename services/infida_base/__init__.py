"""What all of infida's packages share: input errors, files, YAML, an HTTP client and workloads.

It imports no other package of ours.
"""
