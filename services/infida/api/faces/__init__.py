"""One module for each protocol or page. A face only translates between its format and ours.

May import the modules at the top of `infida.api`, except `app`.
"""
